//! Works out, before `main`, what `ebb run` and the VMM's own arguments say about the VM.

use std::env;
use std::ffi::{CStr, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use ebb_frontend::Profile;
use ebb_protocol::plugin::{SETTINGS_VARIABLE, Settings, Terms};
use ebb_protocol::{BalloonMode, Doubt, VmName};

use crate::error::Error;
use crate::helper::Helper;
use crate::qemu::Build;
use crate::{balloon, environment, plugged, qemu, this_process};

type Arguments = Vec<OsString>;

static PROFILE: OnceLock<(Profile, Terms)> = OnceLock::new();

/// How to attach this process's VM. `None` if `ebb run` did not start it.
pub fn profile() -> Option<&'static Profile> {
    PROFILE.get().map(|(profile, _)| profile)
}

pub fn terms() -> Terms {
    PROFILE.get().map(|(_, terms)| *terms).unwrap_or_default()
}

static IS_QEMU: AtomicBool = AtomicBool::new(false);

pub fn is_qemu() -> bool {
    IS_QEMU.load(Ordering::Relaxed)
}

/// Warns if a wrapper is about to run QEMU in an environment that does not load this library.
pub fn before_exec<'a>(program: &CStr, variables: impl Iterator<Item = &'a CStr>) {
    let is_wrapper = profile().is_some() && !environment::is_hidden();
    let kept = variables.filter(|variable| environment::loads_plugin(variable));
    let program = Path::new(OsStr::from_bytes(program.to_bytes()));
    if is_wrapper && kept.count() < 2 && Build::at(program).is_some() {
        this_process::warn(&format!(
            "this VM is not paged: a wrapper runs {program:?} without the variables LD_PRELOAD and \
             {SETTINGS_VARIABLE}; put `ebb run` after the wrapper"
        ));
    }
}

/// Reads the settings, or ends the process. Returns the arguments to run with, if they are others.
pub fn init(arguments: Arguments) -> Option<Arguments> {
    let settings = env::var(SETTINGS_VARIABLE).ok()?;
    apply(&settings, arguments).unwrap_or_else(|error| this_process::exit(&error.to_string()))
}

fn apply(settings: &str, arguments: Arguments) -> Result<Option<Arguments>, Error> {
    let mut terms: Terms = serde_json::from_str(settings)?;
    let settings: Settings = serde_json::from_str(settings)?;
    if let Some(proxy) = settings.assistant {
        Helper::start(proxy, &settings.socket)?;
        return Ok(None);
    }
    let (profile, arguments) = read(settings, &mut terms, arguments)?;
    PROFILE.get_or_init(|| (profile, terms));
    Ok(arguments)
}

fn read(
    settings: Settings,
    terms: &mut Terms,
    arguments: Arguments,
) -> Result<(Profile, Option<Arguments>), Error> {
    let executable = env::current_exe().unwrap_or_default();
    let program = executable.file_name().unwrap_or_default().to_string_lossy();
    let mut profile = Profile {
        socket: settings.socket,
        name: settings.name,
        guessed_name: VmName::lossy(&program).map_or_else(|| "vm".parse(), Ok)?,
        qos: settings.qos,
        expected_bytes: 0,
    };
    let Some(build) = Build::at(&executable) else {
        return Ok((profile, None));
    };
    IS_QEMU.store(true, Ordering::Relaxed);
    // QEMU runs its network scripts before it maps any RAM.
    environment::hide();
    let mut command = qemu::rewrite(arguments, build)?;
    let name = command.name.as_ref().or(command.guest_name.as_ref());
    let name = (name.filter(|_| profile.name.is_none()))
        .and_then(|name| Doubt::of_name(name.as_str(), "the VM's name"));
    for doubt in name
        .into_iter()
        .chain(Doubt::of_qos(&command.qos, str::to_owned))
    {
        this_process::warn(&doubt.to_string());
    }
    // The flags of `ebb run` win over the object's options.
    profile.qos = command.qos.updated(profile.qos);
    if command.forbids_merging {
        // A setting of its own keeps it out of the groups that the configuration gives.
        profile.qos.dedup = profile.qos.dedup.or("none".parse().ok());
    }
    profile.name = profile.name.or(command.name);
    profile.guessed_name = command.guest_name.unwrap_or(profile.guessed_name);
    profile.expected_bytes = command.ram_bytes;
    if let Some(socket) = command.socket {
        // QEMU changes its folder when it daemonizes.
        profile.socket = std::path::absolute(socket)?;
    }
    if command.ram_bytes > 0 {
        profile.qos.check(command.ram_bytes)?;
    }
    if let Some(base_bytes) = command.base_bytes {
        command.args.extend(plugged::prepare(base_bytes)?);
    }
    terms.balloon = terms.balloon.or(command.balloon);
    if let Some(has_balloon) = command.has_balloon {
        command.args.extend(balloon::prepare(has_balloon)?);
        if has_balloon && terms.balloon == Some(BalloonMode::Auto) {
            command
                .args
                .extend(balloon::DEFLATE_ON_OOM.map(OsString::from));
        }
    }
    Ok((profile, Some(command.args)))
}
