//! QEMU as distributions and management tools start it.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::{Context, Result};
use ebb_images::kvm::Content;
use ebb_images::{Accel, find_program};
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::{KvmGuest, Ram, wrap};
use ebb_tests::needs::Need;
use ebb_tests::require;

use crate::fixture::{GUEST_MIB, Host, SWEEP};

fn is_paged(host: &Host, qemu: &Command) -> Result<()> {
    let mut guest = KvmGuest::boot(host.daemon.run(&["--name", "vm", "--limit", "8M"], qemu))?
        .filled(Content::Mix)?;
    host.check_evicted("vm", &Ram::of(host.daemon.vm("vm")?.pid)?)?;
    guest.run(SWEEP).map(drop)
}

fn says_it_is_not_paged(vmm: Command) -> Result<()> {
    let mut guest = KvmGuest::boot(vmm)?;
    guest.wait_for_output("ebb: this VM is not paged")
}

#[test]
fn qemu_is_paged_under_any_name() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let qemu = host.plain_qemu("vm", &[]);
    let program = find_program(&qemu.get_program().to_string_lossy()).context("no QEMU")?;
    let renamed = host.daemon.path("bin/.emulator-wrapped");
    // QEMU finds its modules and its firmware from where it is.
    for folder in ["lib", "share"] {
        symlink(format!("/usr/{folder}"), host.daemon.path(folder))?;
    }
    // A copy made by this process could be open for writing in a child that another test forks.
    succeed(Command::new("install").arg("-D").arg(program).arg(&renamed))?;
    is_paged(&host, Command::new(renamed).args(qemu.get_args()))
}

#[test]
fn memory_from_a_config_file_is_paged() -> Result<()> {
    require!(Need::Qemu);
    let size = format!("[memory]\nsize = \"{GUEST_MIB}M\"\n");
    let node = format!(
        "[object \"mem0\"]\nqom-type = \"memory-backend-memfd\"\nsize = \"{GUEST_MIB}M\"\n\n\
         [numa]\ntype = \"node\"\nnodeid = \"0\"\nmemdev = \"mem0\"\n"
    );
    for text in [size.clone(), size + &node] {
        let host = Host::new()?;
        fs::write(host.daemon.path("qemu.conf"), text)?;
        let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
        is_paged(
            &host,
            qemu.arg("-readconfig").arg(host.daemon.path("qemu.conf")),
        )?;
    }
    Ok(())
}

#[test]
fn a_file_backend_in_a_folder_on_tmpfs_is_paged() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let backend =
        format!("memory-backend-file,id=dimm1,size={GUEST_MIB}M,mem-path=/dev/shm,share=on");
    let args = ["-object", &backend, "-numa", "node,memdev=dimm1"];
    is_paged(&host, &host.plain_qemu("vm", &args))
}

#[test]
fn a_qemu_that_loses_the_plugin_or_has_no_memfd_says_that_it_is_not_paged() -> Result<()> {
    require!(Need::Qemu);
    let host = Host::new()?;
    let mut wrapper = Command::new("env");
    wrapper.args(["-u", "LD_PRELOAD"]);
    let qemu = host.plain_qemu("vm", &[]);
    says_it_is_not_paged(host.daemon.run(&[], &wrap(wrapper, &qemu)))?;
    says_it_is_not_paged(host.daemon.run(&["--outside"], &qemu))
}

#[test]
fn so_does_another_vmm_whose_ram_is_of_an_unknown_kind() -> Result<()> {
    require!(Need::Kvm);
    let (host, mut vmm) = (Host::new()?, KvmGuest::test_vmm(32, 1));
    vmm.arg("--private");
    says_it_is_not_paged(host.daemon.run(&[], &vmm))?;
    says_it_is_not_paged(host.daemon.run(&["--outside"], &vmm))
}

fn daemon_that_shares() -> Result<Daemon> {
    let mut daemon = Daemon::new(&[])?;
    daemon.add_config("[defaults]\ndedup = 'all'")?;
    daemon.started()
}

fn small_qemu(options: &str) -> Command {
    let mut qemu = KvmGuest::qemu(Accel::Tcg, 1);
    qemu.args(["-m", "16M"]).args(options.split_whitespace());
    qemu
}

const MEMFD: &str = "-machine memory-backend=ram -object memory-backend-memfd,id=ram,size=16M";

#[test]
fn a_vm_that_forbids_merging_joins_only_a_group_that_it_names() -> Result<()> {
    require!(Need::Qemu);
    let daemon = daemon_that_shares()?;
    for (name, flag, options, group) in [
        ("usual", None, "", Some("all")),
        ("machine", None, "-machine mem-merge=off", None),
        ("backend", None, &format!("{MEMFD},merge=off"), None),
        ("own", Some("--dedup=own"), "-M mem-merge=off", Some("own")),
    ] {
        let flags = Vec::from_iter(["--name", name].into_iter().chain(flag));
        let _guest = KvmGuest::boot(daemon.run(&flags, &small_qemu(options)))?;
        assert_eq!(daemon.vm(name)?.dedup.as_deref(), group, "{name}");
    }
    Ok(())
}

#[test]
fn an_attached_qemu_keeps_its_name_and_its_refusal_to_merge() -> Result<()> {
    require!(Need::Qemu, Need::Root);
    let daemon = daemon_that_shares()?;
    let options = format!("{MEMFD},share=on,merge=off -name guest=db,,1,debug-threads=on");
    let guest = KvmGuest::boot(small_qemu(&options))?;
    let name = daemon.ebb(&["attach", &guest.vmm_pid()?.to_string()])?;
    assert_eq!(name, "db,1\n");
    assert_eq!(daemon.vm("db,1")?.dedup, None);
    Ok(())
}
