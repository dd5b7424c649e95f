//! Connections to Redis or Valkey, a single node or a cluster.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection, cluster_pipe};
use redis::{Client, Cmd, Connection, ConnectionInfo, IntoConnectionInfo, RedisResult, Value};

/// A node that takes longer than this to connect or to answer counts as down.
const TIMEOUT: Duration = Duration::from_secs(1);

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

pub enum Link {
    Node(Box<Connection>),
    Cluster(Box<ClusterConnection>),
}

impl Link {
    /// Connects, to the whole cluster if the node is part of one.
    pub fn open(url: &RemoteUrl) -> RedisResult<Self> {
        let mut node = Client::open((*url.info).clone())?.get_connection_with_timeout(TIMEOUT)?;
        node.set_read_timeout(Some(TIMEOUT))?;
        node.set_write_timeout(Some(TIMEOUT))?;
        let about: String = redis::cmd("INFO").arg("cluster").query(&mut node)?;
        if !about.contains("cluster_enabled:1") {
            return Ok(Self::Node(Box::new(node)));
        }
        let cluster = ClusterClient::builder([(*url.info).clone()])
            .connection_timeout(TIMEOUT)
            .retries(2)
            .min_retry_wait(10)
            .max_retry_wait(50)
            .build()?
            .get_connection()?;
        cluster.set_read_timeout(Some(TIMEOUT))?;
        cluster.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self::Cluster(Box::new(cluster)))
    }

    /// Sends all the commands before it reads any answer. After an error the link must not be used,
    /// since answers may still be on their way.
    pub fn pipeline(&mut self, commands: Vec<Cmd>) -> RedisResult<Vec<Value>> {
        let answers: Vec<Value> = match self {
            Self::Node(node) => {
                let mut pipeline = redis::pipe();
                for command in commands {
                    pipeline.add_command(command);
                }
                pipeline.query(&mut **node)?
            }
            Self::Cluster(cluster) => {
                let mut pipeline = cluster_pipe();
                for command in commands {
                    pipeline.add_command(command);
                }
                pipeline.query(cluster)?
            }
        };
        answers.into_iter().map(Value::extract_error).collect()
    }
}
