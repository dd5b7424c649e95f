//! Starts the daemon whatever has happened to its configuration, if guests wait for it.
//!
//! The last file that could be read is kept in RAM, with the socket that was listened on. A daemon
//! that is started by the same command line falls back on those, and says so.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::Result;
use ebb_backend::Settings;

use crate::config::ConfigFile;
use crate::serve::read_settings_through;
use crate::{dependents, paths};

const PREFIX: &str = "config-";

/// Stands in for a file of which no copy was kept.
const NO_SETTINGS: &[u8] = b"#";

/// How often to see that the copy is still there.
const CHECK_PERIOD: Duration = Duration::from_secs(2);

/// The daemon's socket, and the content of its file.
type Snapshot = (PathBuf, Vec<u8>);

pub struct LastGood {
    words: Vec<OsString>,
    /// `None` if there is no file, or the daemon has ended.
    snapshot: Mutex<Option<Snapshot>>,
}

impl LastGood {
    /// The settings to start with. A mistake is an error only if no guest waits.
    pub fn start(words: Vec<OsString>) -> Result<(Arc<Self>, Settings)> {
        let this = Arc::new(Self {
            words,
            snapshot: Mutex::default(),
        });
        let earlier = this.path().ok().and_then(|path| load(&path));
        let earlier = earlier.filter(|(socket, _)| !dependents::of(socket).is_empty());
        let (mut settings, bytes) = this
            .read()
            .or_else(|error| this.fall_back(earlier.as_ref(), error))?;
        keep_paths(&mut settings, earlier.map(|(socket, _)| socket));
        if let Some(bytes) = bytes {
            *this.snapshot() = Some((settings.config.socket.clone(), bytes));
            remove_abandoned();
            let saver = Arc::clone(&this);
            this.save();
            thread::Builder::new()
                .name("config".into())
                .spawn(move || {
                    loop {
                        thread::sleep(CHECK_PERIOD);
                        saver.save();
                    }
                })?;
        }
        Ok((this, settings))
    }

    pub fn reload(&self) -> Result<Settings> {
        let (settings, bytes) = self.read()?;
        if let Some(((_, kept), bytes)) = self.snapshot().as_mut().zip(bytes) {
            *kept = bytes;
        }
        self.save();
        Ok(settings)
    }

    /// Removes the copy, unless a daemon runs or guests wait for the next.
    pub fn end(&self) {
        if let (Some((socket, _)), Ok(path)) = (self.snapshot().take(), self.path())
            && !is_needed(&socket)
        {
            let _ = fs::remove_file(path);
        }
    }

    fn read(&self) -> Result<(Settings, Option<Vec<u8>>)> {
        let mut content = None;
        let read = |path: &Path| Ok(content.insert(ConfigFile::read_bytes(path)?).clone());
        Ok((read_settings_through(self.words.clone(), read)?, content))
    }

    fn fall_back(
        &self,
        earlier: Option<&Snapshot>,
        error: anyhow::Error,
    ) -> Result<(Settings, Option<Vec<u8>>)> {
        let (bytes, source) = match earlier {
            Some((_, bytes)) => (&bytes[..], "the last one that was good"),
            None => (NO_SETTINGS, "its flags alone"),
        };
        let settings = read_settings_through(self.words.clone(), |_| Ok(bytes.into())).ok();
        let is_awaited = |settings: &Settings| {
            let config = &settings.config;
            earlier.is_some()
                || !dependents::of(&config.socket).is_empty()
                || !ebb_backend::dependents(&config.state_dir).is_empty()
        };
        let Some(mut settings) = settings.filter(is_awaited) else {
            return Err(error);
        };
        settings.mistake = Some(format!(
            "the configuration is bad, so the daemon serves its VMs with {source}: {error:#}"
        ));
        Ok((settings, Some(bytes.into())))
    }

    fn snapshot(&self) -> MutexGuard<'_, Option<Snapshot>> {
        self.snapshot.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The program's own path is left out, since an upgrade may change it.
    fn path(&self) -> Result<PathBuf> {
        let socket = env::var_os("EBB_SOCKET");
        let words = self.words.iter().skip(1).chain(&socket);
        let key = words.fold(0, |key, word| crc32c::crc32c_append(key, word.as_bytes()));
        Ok(paths::make_user_folder()?.join(format!("{PREFIX}{key:08x}")))
    }

    /// A copy that cannot be written now is tried again at the next check.
    fn save(&self) {
        let snapshot = self.snapshot();
        let save = |snapshot: &Snapshot| -> Result<()> {
            let path = self.path()?;
            if load(&path).as_ref() != Some(snapshot) {
                let mut draft = tempfile::NamedTempFile::new_in(paths::make_user_folder()?)?;
                draft.write_all(&serde_json::to_vec(snapshot)?)?;
                draft.persist(path)?;
            }
            Ok(())
        };
        snapshot.as_ref().map(save);
    }
}

/// Running VMs know the last daemon's socket, and their pages are in its state folder.
fn keep_paths(settings: &mut Settings, last_socket: Option<PathBuf>) {
    let Settings {
        config, mistake, ..
    } = settings;
    let mut keep = |key: &str, own: &mut PathBuf, last: Option<PathBuf>| {
        let is_same =
            |last: &PathBuf| last == own || own.canonicalize().is_ok_and(|own| own == *last);
        if let Some(last) = last.filter(|last| !is_same(last)) {
            mistake.get_or_insert(format!(
                "{key} stays {last:?}, since it can change only while no VM runs"
            ));
            *own = last;
        }
    };
    keep("socket", &mut config.socket, last_socket);
    let last_folder = ebb_backend::last_state_folder(&config.socket);
    let last_folder = last_folder.filter(|folder| !ebb_backend::dependents(folder).is_empty());
    keep("state-dir", &mut config.state_dir, last_folder);
}

fn load(path: &Path) -> Option<Snapshot> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

fn is_needed(socket: &Path) -> bool {
    paths::is_listening(socket) || !dependents::of(socket).is_empty()
}

/// Removes the copies that killed daemons have left.
fn remove_abandoned() {
    let entries = paths::make_user_folder()
        .ok()
        .and_then(|folder| fs::read_dir(folder).ok());
    for entry in entries.into_iter().flatten().flatten() {
        if entry.file_name().as_bytes().starts_with(PREFIX.as_bytes())
            && paths::is_old(entry.metadata())
            && load(&entry.path()).is_none_or(|(socket, _)| !is_needed(&socket))
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}
