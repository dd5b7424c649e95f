//! The address of remote RAM.

use std::fmt;
use std::str::FromStr;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

/// A server's host and port.
pub type Node = (String, u16);

/// Where remote RAM is: `redis://[USER:PASSWORD@]HOST[:PORT][/DB]`, or `rediss://` for TLS.
///
/// It prints without its password.
#[derive(Clone)]
pub struct RemoteUrl {
    text: String,
    info: Box<ConnectionInfo>,
}

impl RemoteUrl {
    /// As it was given, password included.
    pub fn expose(&self) -> &str {
        &self.text
    }

    pub(crate) fn info(&self) -> ConnectionInfo {
        (*self.info).clone()
    }

    /// The same password and the same TLS, for another node of its cluster. An empty host is its own.
    pub(crate) fn info_of(&self, node: &Node) -> ConnectionInfo {
        let mut address = self.info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut address
        {
            *port = node.1;
            if !node.0.is_empty() {
                host.clone_from(&node.0);
            }
        }
        self.info().set_addr(address)
    }
}

impl FromStr for RemoteUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let info = text.into_connection_info().map_err(|error| {
            format!("give redis://[USER:PASSWORD@]HOST[:PORT], or rediss:// for TLS ({error})")
        })?;
        Ok(Self {
            text: text.into(),
            info: Box::new(info),
        })
    }
}

impl fmt::Display for RemoteUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}/{}",
            self.info.addr(),
            self.info.redis_settings().db()
        )
    }
}

impl fmt::Debug for RemoteUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for RemoteUrl {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}
