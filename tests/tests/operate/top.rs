//! `ebb top` in a real terminal, and the heat map behind it.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, bail};
use ebb_images::kvm::{Content, Job};
use ebb_protocol::control::{Heat, MAX_HEAT_CELLS, Request, Response};
use ebb_tests::daemon::{Daemon, complaint, succeed};
use ebb_tests::guest::{KvmGuest, wait_until, wrap};
use ebb_tests::needs::Need;
use ebb_tests::require;
use rustix::process::Signal;

use crate::full_guest;

pub const TMUX: Need = Need::Program("tmux", "tmux");

/// A terminal of 80 by 24, in a tmux server of its own.
pub struct Terminal(PathBuf);

impl Terminal {
    pub fn with_top(daemon: &Daemon) -> Result<Self> {
        let terminal = Self(daemon.path("tmux"));
        let session = terminal.tmux(&["new-session", "-d", "-x", "80", "-y", "24"]);
        succeed(&mut wrap(session, &daemon.command(&["top"])))?;
        Ok(terminal)
    }

    fn tmux(&self, words: &[&str]) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]);
        command.arg(&self.0).args(words);
        command
    }

    pub fn shows(&self, parts: &[&str]) -> Result<()> {
        wait_until(&format!("the screen shows {parts:?}"), || {
            let screen = succeed(&mut self.tmux(&["capture-pane", "-p"]))?;
            Ok(parts.iter().all(|part| screen.contains(part)))
        })
    }

    fn press(&self, key: &str) -> Result<()> {
        succeed(&mut self.tmux(&["send-keys", key])).map(drop)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]).output();
    }
}

fn heat_map(daemon: &Daemon, name: &str, cells: u32) -> Result<Vec<Heat>> {
    let name = name.parse()?;
    let request = serde_json::to_string(&Request::HeatMap { name, cells })?;
    let mut stream = UnixStream::connect(daemon.socket())?;
    writeln!(stream, "{request}")?;
    match serde_json::from_reader(stream)? {
        Response::HeatMap(cells) => Ok(cells),
        other => bail!("the daemon answered {other:?}"),
    }
}

#[test]
fn it_follows_the_chosen_vm_and_quits_even_when_the_daemon_hangs() -> Result<()> {
    require!(Need::Kvm, TMUX);
    let daemon = Daemon::with_ssd(&["--pool", "0"])?;
    let _db = full_guest(&daemon, &["--name", "db", "--max-stall", "5"])?;
    let _web = full_guest(&daemon, &["--name", "web"])?;
    daemon.ebb(&["reclaim", "web"])?;
    let terminal = Terminal::with_top(&daemon)?;
    terminal.shows(&["2 VMs", "> db", "/5%", "DWPD", "HEAT MAP of db, "])?;
    terminal.press("Down")?;
    terminal.shows(&["> web", "HEAT MAP of web, ", &"▒".repeat(40)])?;

    daemon.signal(Signal::STOP)?;
    terminal.press("Up")?;
    terminal.press("q")?;
    let has_ended = || Ok(!terminal.tmux(&["has-session"]).output()?.status.success());
    wait_until("it has ended", has_ended)
}

#[test]
fn without_a_terminal_it_points_to_status() -> Result<()> {
    let said = complaint(&mut Daemon::new(&[])?.command(&["top"]))?;
    assert!(said.contains("needs a terminal") && said.contains("ebb status"));
    Ok(())
}

#[test]
fn the_heat_map_finds_the_few_pages_of_a_huge_guest() -> Result<()> {
    require!(Need::Kvm);
    const GUEST_GIB: u64 = 256;
    const PAGES_A_GIB: u64 = 1 << 18;
    let daemon = Daemon::with_ssd(&["--pool", "0"])?;
    let vmm = KvmGuest::test_vmm(GUEST_GIB << 10, 1);
    let mut guest = KvmGuest::boot(daemon.run(&["--name", "huge"], &vmm))?;
    let middle = GUEST_GIB / 2 * PAGES_A_GIB;
    guest.run(Job::fill(Content::Random).pages(middle..middle + 4096))?;

    let around_middle = || anyhow::Ok(heat_map(&daemon, "huge", 1024)?[500..524].to_vec());
    assert!(around_middle()?.iter().any(|heat| *heat >= Heat::Cold));
    daemon.ebb(&["reclaim", "huge"])?;
    assert!(around_middle()?.contains(&Heat::Ssd));

    let finest = heat_map(&daemon, "huge", u32::MAX)?;
    assert_eq!(finest.len(), MAX_HEAT_CELLS as usize);
    let touched = finest.iter().filter(|heat| **heat != Heat::Untouched);
    assert!(touched.count() < 40);
    assert_eq!(heat_map(&daemon, "huge", 0)?, []);
    Ok(())
}
