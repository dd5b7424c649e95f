//! QEMU's balloon, which a thread keeps through a monitor of its own.

use std::ffi::OsString;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use ebb_frontend::{BalloonDevice, GuestRam};
use ebb_protocol::Balloon;
use qapi::{Any, qmp};

use crate::error::Error;
use crate::qemu::Monitor;
use crate::this_process;

/// Has a balloon give way to a guest that runs out of memory, unless its own options say otherwise.
pub const DEFLATE_ON_OOM: [&str; 2] = ["-global", "virtio-balloon-device.deflate-on-oom=on"];

const POLLING_INTERVAL: &str = "guest-stats-polling-interval";

/// The guest is asked for its figures each second, so older ones than this are no answer.
const ANSWER_TIME: Duration = Duration::from_secs(4);

const NO_DEFLATION: &str =
    "its balloon lacks deflate-on-oom=on, which libvirt calls autodeflate='on'";
const NO_ANSWER: &str = "the guest has no balloon driver, or does not answer";

/// It waits here since `-daemonize` would lose a thread. The inner `None` is a QEMU with no balloon.
static PREPARED: Mutex<Option<Option<Monitor>>> = Mutex::new(None);

/// Returns the arguments that QEMU needs for it.
pub fn prepare(has_balloon: bool) -> io::Result<Vec<OsString>> {
    let made = has_balloon.then(|| Monitor::new("ebb-balloon"));
    let (monitor, arguments) = made.transpose()?.unzip();
    *PREPARED.lock().unwrap_or_else(PoisonError::into_inner) = Some(monitor);
    Ok(arguments.into_iter().flatten().collect())
}

/// Starts the thread, if one was prepared.
pub fn start(ram: &'static GuestRam) -> Result<(), Error> {
    let (prepared, frontend) = (
        PREPARED
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take(),
        ram.frontend(),
    );
    let Some(Some(mut monitor)) = prepared else {
        prepared.inspect(|_| frontend.report_balloon(Balloon::absent()));
        return Ok(());
    };
    let thread = thread::Builder::new().name("ebb-balloon".into());
    let work = move || {
        let greeted = monitor.greet();
        let mut device = Device {
            monitor,
            traits: None,
            polling: None,
            is_silent: false,
        };
        // QEMU is exiting, or the operator has yanked the monitor.
        let Err(error) = greeted.and_then(|()| frontend.keep_balloon(&mut device)) else {
            return;
        };
        let mut balloon = device.traits.map(|it| it.balloon).unwrap_or_default();
        balloon.obstacle = Some(format!("the plug-in has lost its QEMU monitor: {error}"));
        frontend.report_balloon(balloon);
    };
    this_process::without_signals(|| thread.spawn(work))?;
    Ok(())
}

struct Device {
    monitor: Monitor,
    traits: Option<Traits>,
    /// Since when the guest is asked for its figures, and at what interval it was before.
    polling: Option<(Instant, Any)>,
    /// Whether it gave none when it was last asked.
    is_silent: bool,
}

/// What does not change while the device exists.
#[derive(Clone)]
struct Traits {
    path: String,
    base_bytes: u64,
    balloon: Balloon,
}

impl Device {
    fn get(&mut self, path: &str, property: &str) -> io::Result<Any> {
        let (path, property) = (path.into(), property.into());
        Ok(self
            .monitor
            .execute(&qmp::qom_get { path, property })?
            .unwrap_or_default())
    }

    fn set(&mut self, path: &str, property: &str, value: Any) -> io::Result<()> {
        let (path, property) = (path.into(), property.into());
        self.monitor
            .execute(&qmp::qom_set {
                path,
                property,
                value,
            })
            .map(drop)
    }

    fn list(&mut self, command: &impl qapi::Command) -> io::Result<Vec<Any>> {
        Ok(match self.monitor.execute(command)? {
            Some(Any::Array(items)) => items,
            _ => Vec::new(),
        })
    }

    fn find(&mut self) -> io::Result<Option<Traits>> {
        for folder in ["/machine/peripheral", "/machine/peripheral-anon"] {
            let is_balloon = |it: &&Any| {
                it["type"]
                    .as_str()
                    .is_some_and(|it| it.starts_with("child<virtio-balloon"))
            };
            let children = self.list(&qmp::qom_list {
                path: folder.into(),
            })?;
            let Some(name) = children
                .iter()
                .find(is_balloon)
                .and_then(|it| it["name"].as_str())
            else {
                continue;
            };
            let (path, mut balloon) = (format!("{folder}/{name}"), Balloon::default());
            balloon.is_present = true;
            balloon.reports_free_pages = self.get(&path, "free-page-reporting")? == true;
            balloon.obstacle =
                (self.get(&path, "deflate-on-oom")? != true).then(|| NO_DEFLATION.into());
            let sizes = self.monitor.execute(&qmp::query_memory_size_summary {})?;
            let base_bytes = sizes.and_then(|it| it["base-memory"].as_u64());
            return Ok(base_bytes.map(|base_bytes| Traits {
                path,
                base_bytes,
                balloon,
            }));
        }
        Ok(None)
    }

    /// The memory that QEMU reckons a balloon against, which leaves virtio-mem out.
    fn total_bytes(&mut self) -> io::Result<u64> {
        let devices = self.list(&qmp::query_memory_devices {})?;
        let dimms = devices
            .iter()
            .filter(|it| it["type"] == "dimm" || it["type"] == "nvdimm");
        let base_bytes = self.traits.as_ref().map_or(0, |it| it.base_bytes);
        Ok(base_bytes
            + dimms
                .filter_map(|it| it["data"]["size"].as_u64())
                .sum::<u64>())
    }

    fn add_figures(&mut self, path: &str, balloon: &mut Balloon) -> io::Result<()> {
        if self.polling.is_none() {
            self.polling = Some((Instant::now(), self.get(path, POLLING_INTERVAL)?));
            self.set(path, POLLING_INTERVAL, 1.into())?;
        }
        let figures = self.get(path, "guest-stats")?;
        let sent = SystemTime::UNIX_EPOCH
            + Duration::from_secs(figures["last-update"].as_u64().unwrap_or(0));
        let is_fresh = sent.elapsed().is_ok_and(|age| age < ANSWER_TIME);
        // QEMU gives -1, without its sign, for a figure that the driver leaves out.
        let available = figures["stats"]["stat-available-memory"].as_i64();
        let available = available
            .and_then(|it| u64::try_from(it).ok())
            .filter(|_| is_fresh);
        let is_overdue =
            (self.polling.as_ref()).is_some_and(|(since, _)| since.elapsed() > ANSWER_TIME);
        self.is_silent = available.is_none() && (self.is_silent || is_overdue);
        balloon.available_bytes = available.or(Some(0));
        for disk in self.list(&qmp::query_blockstats { query_nodes: None })? {
            let count = |key: &str| disk["stats"][key].as_u64().unwrap_or(0);
            balloon.disk_reads += count("rd_operations");
            balloon.disk_read_ns += count("rd_total_time_ns");
            balloon.disk_busy_ns += count("rd_total_time_ns") + count("wr_total_time_ns");
        }
        Ok(())
    }
}

impl BalloonDevice for Device {
    fn read(&mut self, with_figures: bool) -> io::Result<Option<Balloon>> {
        let info = self.monitor.execute(&qmp::query_balloon {})?;
        let Some(left_bytes) = info.and_then(|it| it["actual"].as_u64()) else {
            // It has been unplugged, or the machine is not made yet.
            return Ok(self.traits.take().map(|_| Balloon::absent()));
        };
        if self.traits.is_none() {
            self.traits = self.find()?;
        }
        let Some(Traits {
            path, mut balloon, ..
        }) = self.traits.clone()
        else {
            return Ok(None);
        };
        balloon.held_bytes = self.total_bytes()?.saturating_sub(left_bytes);
        if with_figures && balloon.obstacle.is_none() {
            self.add_figures(&path, &mut balloon)?;
        } else if let Some((_, interval)) = self.polling.take() {
            self.set(&path, POLLING_INTERVAL, interval)?;
        }
        balloon.obstacle = balloon
            .obstacle
            .or(self.is_silent.then(|| NO_ANSWER.into()));
        Ok(Some(balloon))
    }

    fn resize(&mut self, held_bytes: u64) -> io::Result<()> {
        let value = self.total_bytes()?.saturating_sub(held_bytes).cast_signed();
        self.monitor.execute(&qmp::balloon { value }).map(drop)
    }
}
