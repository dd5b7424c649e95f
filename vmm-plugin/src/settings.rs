//! Works out, before `main`, what `ebb run` and the VMM's own arguments say about the VM.

use std::env;
use std::error::Error;
use std::ffi::OsString;
use std::path::Path;
use std::sync::OnceLock;

use ebb_frontend::Profile;
use ebb_protocol::VmName;
use ebb_protocol::plugin::{SETTINGS_VARIABLE, Settings};

use crate::helper::Helper;
use crate::{qemu, this_process};

type Arguments = Vec<OsString>;

static PROFILE: OnceLock<Profile> = OnceLock::new();

/// How to attach this process's VM. `None` if `ebb run` did not start it.
pub fn profile() -> Option<&'static Profile> {
    PROFILE.get()
}

/// Reads the settings, or ends the process. Returns the arguments to run with, if they are others.
pub fn settle(arguments: Arguments) -> Option<Arguments> {
    let settings = env::var(SETTINGS_VARIABLE).ok()?;
    apply(&settings, arguments).unwrap_or_else(|error| this_process::exit(&error.to_string()))
}

fn apply(settings: &str, arguments: Arguments) -> Result<Option<Arguments>, Box<dyn Error>> {
    let settings: Settings = serde_json::from_str(settings)?;
    if let Some(assistant) = settings.assistant {
        Helper::start(assistant, &settings.socket)?;
        return Ok(None);
    }
    let (profile, arguments) = read(settings, arguments)?;
    PROFILE.get_or_init(|| profile);
    Ok(arguments)
}

fn read(
    settings: Settings,
    arguments: Arguments,
) -> Result<(Profile, Option<Arguments>), Box<dyn Error>> {
    let executable = env::current_exe().unwrap_or_default();
    let program = file_name(&executable);
    let mut profile = Profile {
        socket: settings.socket,
        name: settings.name,
        guessed_name: VmName::lossy(&program).map_or_else(|| "vm".parse(), Ok)?,
        qos: settings.qos,
        expected_bytes: 0,
    };
    if !is_qemu(&program) {
        return Ok((profile, None));
    }
    let command = qemu::rewrite(arguments)?;
    // The flags of `ebb run` win over the object's options.
    profile.qos = command.qos.updated(profile.qos);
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
    Ok((profile, Some(command.args)))
}

fn file_name(path: &Path) -> String {
    path.file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}

/// QEMU's tools, and the scripts that it runs, inherit this library and must be left alone.
fn is_qemu(program: &str) -> bool {
    program.starts_with("qemu-system-") || ["qemu", "qemu-kvm", "kvm"].contains(&program)
}
