//! Rewrites cloud-hypervisor's arguments so that all guest RAM is a shared memfd.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ebb_agent::{is_cloud_hypervisor, is_payload};
use ebb_protocol::{BalloonMode, Size};

/// Its own default.
const DEFAULT_SIZE: &str = "512M";

/// Whether this program is cloud-hypervisor, or a link to it.
pub fn is_at(path: &Path) -> bool {
    is_cloud_hypervisor(path)
        || path
            .canonicalize()
            .is_ok_and(|real| is_cloud_hypervisor(&real))
}

/// Returns the arguments to run with, and the bytes of RAM that the guest boots with, if known.
pub fn rewrite(arguments: &[OsString]) -> Result<(Vec<OsString>, u64)> {
    let (mut rewritten, mut ram_bytes) = (Vec::new(), 0_u64);
    let (mut flag, mut has_memory, mut has_payload) = ("", false, false);
    for argument in arguments {
        let text = argument.to_str();
        let value = match text.filter(|text| text.starts_with('-')) {
            Some(text) => {
                let value;
                (flag, value) = text
                    .split_once('=')
                    .map_or((text, None), |(f, v)| (f, Some(v)));
                value.map(OsStr::new)
            }
            None => Some(argument.as_os_str()),
        };
        has_memory |= flag == "--memory";
        has_payload |= is_payload(flag);
        match value.filter(|_| ["--memory", "--memory-zone"].contains(&flag)) {
            Some(value) => {
                let (options, bytes) = share(value).with_context(|| format!("{flag} {value:?}"))?;
                ram_bytes = ram_bytes.saturating_add(bytes);
                let is_joined = value != argument;
                rewritten.push(
                    if is_joined {
                        format!("{flag}={options}")
                    } else {
                        options
                    }
                    .into(),
                );
            }
            None => rewritten.push(argument.clone()),
        }
    }
    if has_payload && !has_memory {
        let (options, bytes) = share(format!("size={DEFAULT_SIZE}").as_ref())?;
        rewritten.extend(["--memory".into(), options.into()]);
        ram_bytes = ram_bytes.saturating_add(bytes);
    }
    Ok((rewritten, ram_bytes))
}

/// Has a balloon that Ebb may use give way to a guest that runs out of memory, unless its options say otherwise.
pub fn prepare_balloon(mut arguments: Vec<OsString>, mode: Option<BalloonMode>) -> Vec<OsString> {
    let flag = arguments
        .iter()
        .position(|it| it.as_encoded_bytes().starts_with(b"--balloon"));
    let at = flag.map(|at| at + usize::from(arguments[at] == "--balloon"));
    if let Some(options) = at.and_then(|at| arguments.get_mut(at))
        && mode == Some(BalloonMode::Auto)
        && !options.to_string_lossy().contains("deflate_on_oom")
    {
        options.push(",deflate_on_oom=on");
    }
    arguments
}

/// The options of `--memory` or of one zone, fit for paging, and the size that they give.
fn share(options: &OsStr) -> Result<(String, u64)> {
    let options = options.to_str().context("it is not UTF-8")?.trim();
    let (mut kept, mut size) = (Vec::new(), DEFAULT_SIZE);
    for option in options.split(',').filter(|option| !option.is_empty()) {
        let (key, value) = option.split_once('=').unwrap_or((option, ""));
        let is_on = ["on", "true"].contains(&value.trim().to_lowercase().as_str());
        ensure!(key != "file", "Ebb pages memfds only; remove `file`");
        ensure!(
            key != "hugepages" || !is_on,
            "Ebb pages 4 KiB at a time; remove `hugepages`"
        );
        if key == "size" {
            size = value.trim();
        }
        // Prefaulting would bring all of the guest's memory in at once.
        kept.extend((!["shared", "prefault"].contains(&key)).then_some(option));
    }
    kept.push("shared=on");
    // cloud-hypervisor has the last word on what is a size.
    let bytes = size.parse::<Size>().map_or(0, |size| size.bytes_of(0));
    Ok((kept.join(","), bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewritten(line: &str) -> Result<(String, u64)> {
        let arguments: Vec<OsString> = line.split(' ').map(OsString::from).collect();
        let (arguments, bytes) = rewrite(&arguments)?;
        Ok((
            arguments.join(" ".as_ref()).into_string().unwrap(),
            bytes >> 20,
        ))
    }

    #[test]
    fn all_ram_becomes_shared_and_nothing_else_changes() {
        for (given, expected, mib) in [
            ("--memory size=1G -v", "--memory size=1G,shared=on -v", 1024),
            (
                "--memory=shared=off,size=64M,prefault=on --cmdline size=1",
                "--memory=size=64M,shared=on --cmdline size=1",
                64,
            ),
            (
                "--memory size=0 --memory-zone id=a,size=1M id=b,size=2M --disk path=x",
                "--memory size=0,shared=on --memory-zone id=a,size=1M,shared=on \
                 id=b,size=2M,shared=on --disk path=x",
                3,
            ),
            ("--kernel k", "--kernel k --memory size=512M,shared=on", 512),
            ("--api-socket s", "--api-socket s", 0),
        ] {
            assert_eq!(rewritten(given).unwrap(), (expected.into(), mib));
        }
    }

    #[test]
    fn ram_that_cannot_be_paged_is_refused_by_name() {
        for (given, option) in [
            ("--memory size=1G,hugepages=on", "`hugepages`"),
            ("--memory-zone id=a,file=/dev/shm/a", "`file`"),
        ] {
            assert!(format!("{:#}", rewritten(given).unwrap_err()).contains(option));
        }
        assert!(rewritten("--memory hugepages=off").is_ok());
    }
}
