//! `ebb disk`: leaves a server behind, and returns once that listens.

use std::env;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::path::PathBuf;
use std::process::{self, Command, Stdio};

use anyhow::{Context, Result, bail};
use clap::Args;
use ebb_disk::{Config, Disk};
use ebb_protocol::{Class, Size, VmName};
use rustix::fs::{FileType, fstat};

use crate::paths;

#[derive(Debug, Args)]
pub struct DiskArgs {
    /// What to call the disk, in `status`, `set` and `detach`
    #[arg(long)]
    pub name: VmName,
    /// Its size, such as 4G, or 25% of the host's RAM
    #[arg(long)]
    size: Size,
    /// The socket to make for the VMM
    #[arg(long, value_name = "PATH")]
    listen: PathBuf,
    /// lc (latency-critical) gives memory last and be (best-effort, the default) first
    #[arg(long, value_name = "lc|be")]
    class: Option<Class>,
    /// Be the server, and print one line: empty once it listens, or else the reason
    #[arg(long, hide = true)]
    server: bool,
}

pub fn disk(socket: Option<PathBuf>, args: DiskArgs) -> Result<()> {
    if !args.server {
        return start_server();
    }
    let opened = open(socket, args);
    let failure = opened.as_ref().err().map(|error| format!("{error:#}"));
    // The disk stands whether or not the caller still waits.
    let _ = writeln!(io::stdout(), "{}", failure.unwrap_or_default());
    match opened {
        Ok(disk) => match disk.serve()? {},
        Err(_) => process::exit(1),
    }
}

fn start_server() -> Result<()> {
    let (outcome, server_stdout) = io::pipe()?;
    let mut server = Command::new(env::current_exe()?)
        .args(env::args_os().skip(1).filter(|word| word != "--"))
        .arg("--server")
        .stdin(Stdio::null())
        .stdout(server_stdout)
        .stderr(lasting_stderr())
        .spawn()
        .context("cannot start the disk's server")?;
    let mut line = String::new();
    BufReader::new(outcome).read_line(&mut line)?;
    match line.as_str() {
        "\n" => Ok(()),
        "" => bail!("the disk's server ended with {}", server.wait()?),
        reason => bail!("{}", reason.trim_end()),
    }
}

/// The server keeps no pipe of the caller's, who may be reading it to its end.
fn lasting_stderr() -> Stdio {
    let kind = fstat(io::stderr()).map(|found| FileType::from_raw_mode(found.st_mode));
    if io::stderr().is_terminal() || kind == Ok(FileType::RegularFile) {
        Stdio::inherit()
    } else {
        Stdio::null()
    }
}

fn open(socket: Option<PathBuf>, args: DiskArgs) -> Result<Disk> {
    // The terminal's signals are not meant for a guest's swap.
    rustix::process::setsid()?;
    let daemon = socket.or_else(paths::shared_socket);
    let host = rustix::system::sysinfo();
    let disk = Disk::open(Config {
        daemon: std::path::absolute(daemon.unwrap_or_else(paths::own_socket))?,
        name: args.name,
        size_bytes: args.size.bytes_of(host.totalram * u64::from(host.mem_unit)),
        listen: args.listen,
        class: args.class,
    })?;
    // The caller's folder may be on a file system that is to be unmounted.
    env::set_current_dir("/")?;
    Ok(disk)
}
