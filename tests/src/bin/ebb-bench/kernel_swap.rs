//! The kernel's own swap, with no cgroup: a swap file, and a guest that is pushed out to it.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ebb_tests::MIB;
use ebb_tests::daemon::disk_folder;
use ebb_tests::guest::{Action, KvmGuest, Span, TIMEOUT};
use tempfile::TempDir;

use crate::fixture::Shape;
use crate::sample::Sample;
use ebb_tests::procfs::{setting, vmstat};

/// Keeps the swap file `$1`, of `$2` bytes, on until its input ends. That happens however the
/// benchmark ends, even by `kill -9`. The top priority keeps pages off the machine's other swap.
const SWAP_SCRIPT: &str = r#"
trap '' HUP INT PIPE TERM
PATH=$PATH:/usr/sbin:/sbin
umask 077
if fallocate --length "$2" "$1" && mkswap "$1" >/dev/null && swapon --priority 32767 "$1"; then
    echo on
    read -r _
    swapoff "$1"
fi
rm -f "$1"
"#;

const WRITEBACK_POLL: Duration = Duration::from_micros(200);
const DROP_TRIES: u32 = 100;
const DROP_PAUSE: Duration = Duration::from_millis(50);

/// A swap file that is on while this lives.
pub struct SwapFile {
    script: Child,
    _folder: TempDir,
}

impl SwapFile {
    /// With room to spare: the kernel drops clean copies once its swap is half full.
    pub fn for_guest(shape: Shape) -> Result<Self> {
        let is_root = rustix::process::geteuid().is_root();
        ensure!(is_root, "turning on a swap file takes root");
        let has_zswap = setting("/sys/module/zswap/parameters/enabled") == "Y";
        ensure!(
            !has_zswap,
            "zswap is on, and would keep pages from the disk"
        );

        let folder = disk_folder()?;
        let mut script = Command::new("sh");
        script.args(["-c", SWAP_SCRIPT, "keeper"]).process_group(0);
        script.arg(folder.path().join("swap"));
        script.arg((4 * shape.ram_mib() * MIB).to_string());
        let mut file = Self {
            script: script
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .spawn()?,
            _folder: folder,
        };
        let mut answer = String::new();
        let output = file.script.stdout.take().expect("stdout is piped");
        BufReader::new(output).read_line(&mut answer)?;
        ensure!(answer == "on\n", "cannot turn on a swap file");
        Ok(file)
    }

    /// Takes all of a guest's RAM out of memory, and returns what writing it cost.
    pub fn evict(&self, guest: &mut KvmGuest, shape: Shape) -> Result<Sample> {
        let ram = Span {
            address: 0,
            bytes: shape.ram_mib() * MIB,
        };
        // Elsewhere in its RAM, `mincore` would count the shared zero page.
        let filled = guest.span(0..shape.pages())?;
        let writing = Sample::of_work(shape.pages(), || page_out(guest, ram))?;
        // Written pages linger in the swap cache, and one try misses any whose write has not ended.
        guest.act(Action::DropSwapCache(ram))?;
        for _ in 0..DROP_TRIES {
            if guest.act(Action::DropSwapCache(filled))? <= filled.bytes / 50 {
                return Ok(writing);
            }
            thread::sleep(DROP_PAUSE);
        }
        bail!("the trial is void: pages stay in the swap cache")
    }
}

impl Drop for SwapFile {
    fn drop(&mut self) {
        // This closes the script's input first.
        let _ = self.script.wait();
    }
}

/// The kernel only begins the writes, so this waits for their end.
fn page_out(guest: &mut KvmGuest, ram: Span) -> Result<()> {
    let (others_pages, start) = (vmstat("nr_writeback")?, Instant::now());
    guest.act(Action::PageOut(ram))?;
    while vmstat("nr_writeback")? > others_pages {
        ensure!(start.elapsed() < TIMEOUT, "the disk never falls quiet");
        thread::sleep(WRITEBACK_POLL);
    }
    Ok(())
}
