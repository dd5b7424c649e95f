//! Format 1 and protocols 1 to 5, in literal bytes. Running VMs depend on them across an upgrade, so these
//! literals never change: a new format gets a fixture of its own.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::process;

use anyhow::{Context, Result};
use ebb_protocol::Class;
use ebb_tests::daemon::{Daemon, succeed};
use ebb_tests::guest::wait_until;
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{PAGE, RawClient, RawMemory, attach_message};
use ebb_tests::{MIB, require};
use rustix::fs::SeekFrom;
use rustix::process::Signal;

use crate::{assert_says, refusal};

const MANIFEST: &str =
    r#"{"format":1,"disks":[{"id":5,"serial":77,"segment_bytes":16384,"path":"/old"}]}"#;
const RECORD: &str = r#"{"name":"frozen","process":{"pid":PID,"start_ticks":TICKS,"boot":"BOOT"},"uid":0,
    "qos":{"class":"lc","limit":"75%","min":1048576,"weight":7,"max_stall":2.5},
    "size_bytes":8388608,"held":false,"encrypted":ENCRYPTED}"#;
const HEADER: &[u8] = b"EBBSWAP\n\x01\0\0\0{\"serial\":77,\"owner\":\"/no/such/folder\"}";
const LOG_START: u64 = 0x40000;
const MAP_BYTES: u64 = 12 << 30;

/// A page of `abcabc...` in each codec.
const LZ4: &[u8] =
    b"\x3fabc\x03\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\xf4\x50cabca";
const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd\x60\0\x0f\x55\0\0\x18abc\x01\0\xfa\xd7\x77\x43";
/// [`LZ4`] as page 1500, encrypted with the raw client's key.
const SEALED: &[u8] = b"\x28\x38\x51\xe1\x31\x67\xa3\x16\x38\x0f\x3b\xc1\x43\xf4\xac\x3c\
    \xf4\xb7\xe1\x62\x5e\x89\x9b\x6d\x50\x15\x86\xff\xf1\x33\xca\x98";

/// Where in the map each word and half-word is, and their values.
const ENTRIES: [(u64, u64, u64, u32); 6] = [
    // Pages 0 and 4 are filled.
    (0x0000, 0x2000_0000_0403_0201, 0x2000, 0x0807_0605),
    (0x0020, 0x2000_0000_0403_0201, 0x2010, 0x0807_0605),
    // Pages 1 and 2 are in the pool.
    (0x0008, 0x4020_1c00_0000_0040, 0x2004, 0x8467_fe50),
    (0x0010, 0x4040_1400_0000_8000, 0x2008, 0xc665_5243),
    // Pages 3 and 1500 are on disk 5.
    (0x0018, 0x6290_0000_0000_0008, 0x200c, 0x04c0_e41d),
    (0x3ee0, 0x62a0_1c00_0000_0021, 0x5770, 0x1f4e_b03a),
];

fn abc() -> Vec<u8> {
    b"abc".iter().copied().cycle().take(4096).collect()
}

/// A daemon that has yet to start, on the files of a VM whose VMM is this process.
fn successor(is_encrypted: bool) -> Result<Daemon> {
    let mut daemon = Daemon::new(&[])?;
    daemon.add_disk("--ssd", "ssd", "8M");
    let folder = daemon.state_dir().join("vm-3");
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)?;
    fs::write(daemon.state_dir().join("state.json"), MANIFEST)?;
    let stat = fs::read_to_string("/proc/self/stat")?;
    let ticks = stat
        .rsplit(") ")
        .next()
        .and_then(|rest| rest.split(' ').nth(19));
    let record = RECORD
        .replace("PID", &process::id().to_string())
        .replace("TICKS", ticks.context("no start time")?)
        .replace("BOOT", boot_id()?.trim())
        .replace("ENCRYPTED", &is_encrypted.to_string());
    fs::write(folder.join("vm.json"), record)?;

    let map = File::create(folder.join("map"))?;
    map.set_len(MAP_BYTES)?;
    for (word_at, word, half_at, half) in ENTRIES {
        map.write_all_at(&word.to_le_bytes(), word_at)?;
        map.write_all_at(&half.to_le_bytes(), half_at)?;
    }
    let pool = File::create(folder.join("pool"))?;
    pool.write_all_at(LZ4, 0x40)?;
    pool.write_all_at(ZSTD, 0x8000)?;
    let swap = File::create(daemon.path("ssd"))?;
    swap.set_len(8 * MIB)?;
    swap.write_all_at(HEADER, 0)?;
    swap.write_all_at(&abc(), LOG_START + 0x1000)?;
    swap.write_all_at(if is_encrypted { SEALED } else { LZ4 }, LOG_START + 0x4200)?;
    Ok(daemon)
}

fn boot_id() -> Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/random/boot_id")?)
}

fn resume(daemon: &mut Daemon) -> Result<(RawMemory, RawClient)> {
    let memory = RawMemory::new(8 * MIB)?;
    memory.file.write_all_at(&[9; 4096], 4 * PAGE)?;
    daemon.start()?;
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    assert_eq!(client.call(&attach_message(true))?, r#""done""#);
    Ok((memory, client))
}

#[test]
fn the_first_formats_still_open() -> Result<()> {
    require!(Need::Root);
    let mut daemon = successor(false)?;
    let (memory, _client) = resume(&mut daemon)?;
    let vm = daemon.vm("frozen")?;
    assert_eq!(
        (vm.class, vm.limit_bytes, vm.min_bytes),
        (Class::Lc, 6 * MIB, MIB)
    );
    assert_eq!((vm.weight, vm.max_stall_ratio), (7, Some(0.025)));

    assert_eq!(memory.page(0)?, [1, 2, 3, 4, 5, 6, 7, 8].repeat(512));
    for page in [1, 2, 3, 1500] {
        assert_eq!(memory.page(page)?, abc(), "page {page}");
    }
    assert_eq!(memory.page(4)?, [9; 4096], "the memfd wins over the map");
    assert_eq!(memory.page(5)?, [0; 4096]);
    Ok(())
}

#[test]
fn the_first_cipher_still_decrypts() -> Result<()> {
    require!(Need::Root);
    let mut daemon = successor(true)?;
    let (memory, _client) = resume(&mut daemon)?;
    assert_eq!(memory.page(1500)?, abc());
    Ok(())
}

#[test]
fn the_first_protocol_is_still_spoken() -> Result<()> {
    require!(Need::Root);
    let mut daemon = successor(false)?;
    let memory = RawMemory::new(8 * MIB)?;
    daemon.start()?;
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    client.send(attach_message(true))?;
    let mut first = [client.receive()?, client.receive()?];
    first.sort();
    assert_eq!(first, [r#""done""#, r#"{"barrier":{"id":1}}"#]);

    client.send(r#"{"barrier":{"id":1,"obstacle":"a pin"}}"#)?;
    wait_until("it is held", || {
        Ok(daemon.vm("frozen")?.reason.as_deref() == Some("a pin"))
    })?;
    assert_eq!(
        client.call(r#"{"discard":{"start":4096,"len":4096}}"#)?,
        r#""done""#
    );
    assert_says(
        &client.call(r#"{"discard":{"start":1,"len":1}}"#)?,
        r#"{"refused":""#,
    );
    assert_eq!(
        client.call(r#"{"share":{"reason":"a peer"}}"#)?,
        r#""done""#
    );
    assert_eq!((memory.page(1)?, memory.page(2)?), (vec![0; 4096], abc()));

    let mut detach = daemon.command(&["detach", "frozen"]);
    let detaching = std::thread::spawn(move || succeed(&mut detach));
    assert_eq!(client.answer()?, r#""detach""#);
    client.send(r#""detached""#)?;
    detaching.join().expect("it does not panic").map(drop)
}

#[test]
fn the_second_protocol_is_still_spoken() -> Result<()> {
    require!(Need::Root);
    let mut daemon = successor(false)?;
    let memory = RawMemory::new(8 * MIB)?;
    daemon.start()?;
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    let attach = attach_message(true).replace(r#""protocol":1"#, r#""protocol":2"#);
    assert_eq!(client.call(&attach)?, r#""done""#);
    assert_eq!(client.call(r#"{"unpaged":{"bytes":4096}}"#)?, r#""done""#);
    assert_eq!(daemon.vm("frozen")?.unpaged_bytes, 4096);

    let pin = r#"{"pin":{"reason":"a device","span":{"start":20480,"len":4096}}}"#;
    assert_eq!(
        client.call(pin)?,
        r#"{"warn":"this VM is held resident: a device"}"#
    );
    assert_eq!(client.answer()?, r#""done""#);
    assert_eq!(
        rustix::fs::seek(&memory.file, SeekFrom::Data(5 * PAGE))?,
        5 * PAGE
    );
    Ok(())
}

#[test]
fn the_third_protocol_is_still_spoken() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&[])?, RawMemory::new(4 * MIB)?);
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    let attach = attach_message(false).replace(r#""protocol":1"#, r#""protocol":3"#);
    assert_eq!(client.call(&attach)?, r#""done""#);
    (512..1024).try_for_each(|page| memory.page(page).map(drop))?;
    // The daemon asks again if the answer took long.
    let mut order = client.answer()?;
    while order == r#"{"split":[]}"# {
        client.send(r#""split""#)?;
        order = client.answer()?;
    }
    assert_eq!(order, r#"{"collapse":2097152}"#);
    client.send(r#"{"collapsed":{"is_huge":true}}"#)?;
    wait_until("it is counted", || {
        Ok(daemon.vm("raw")?.huge_bytes == 2 * MIB)
    })
}

#[test]
fn the_fourth_protocol_is_still_spoken() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&[])?, RawMemory::new(4 * MIB)?);
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    let attach = attach_message(false).replace(r#""protocol":1"#, r#""protocol":4"#);
    assert_eq!(client.call(&attach)?, r#""done""#);
    let facts = r#"{"facts":{"cannot_advise":"it is a mock","logs_writes":false,"plugged_bytes":3145728,"cannot_follow_plugging":null}}"#;
    assert_eq!(client.call(facts)?, r#""done""#);
    assert_eq!(daemon.vm("raw")?.size_bytes, 3 * MIB);
    let said = daemon.ebb(&["status"])?;
    assert_says(&said, "raw: it gets no huge pages: it is a mock");
    let doctor = daemon.command(&["doctor"]).output()?.stdout;
    assert_says(&String::from_utf8(doctor)?, "raw gets no huge pages");

    (0..64).try_for_each(|page| memory.page(page).map(drop))?;
    let erased = |len: u64| client.call(&format!(r#"{{"erased":[{{"start":0,"len":{len}}}]}}"#));
    assert_says(&erased(4 * MIB)?, "at most a block");
    assert_eq!(erased(8192)?, r#""done""#);
    assert_eq!(daemon.vm("raw")?.counts.discarded_pages, 2);
    Ok(())
}

#[test]
fn the_fifth_protocol_is_still_spoken() -> Result<()> {
    require!(Need::Root);
    let (daemon, memory) = (Daemon::with_ssd(&[])?, RawMemory::new(4 * MIB)?);
    let client = RawClient::with_memory(&daemon.socket(), &memory)?;
    let attach = attach_message(false).replace(r#""protocol":1"#, r#""protocol":5"#);
    let terms = r#"{"terms":{"balloon":"auto","must_fit":true},"attach""#;
    assert_eq!(
        client.call(&attach.replace(r#"{"attach""#, terms))?,
        r#""done""#
    );
    client.send(r#"{"balloon":{"is_present":true,"reports_free_pages":false,"obstacle":"it is a mock","held_bytes":1048576,"available_bytes":null,"disk_reads":0,"disk_read_ns":0,"disk_busy_ns":0}}"#)?;
    assert_eq!(client.call(r#"{"unpaged":{"bytes":0}}"#)?, r#""done""#);
    let said = daemon.ebb(&["status"])?;
    assert_says(&said, "raw: its balloon holds 1 MiB");
    assert_says(&said, "raw: it gets no ballooning: it is a mock");
    Ok(())
}

#[test]
fn a_paused_daemon_brings_no_page_in_before_it_has_the_discards() -> Result<()> {
    require!(Need::Root);
    let attach = attach_message(true).replace(r#""protocol":1"#, r#""protocol":4"#);
    let paused = attach.replace(r#"{"attach""#, r#"{"attach_paused""#);
    for opening in [&[attach.as_str(), r#""pause""#][..], &[&paused]] {
        let (mut daemon, memory) = (successor(false)?, RawMemory::new(8 * MIB)?);
        daemon.start()?;
        let client = RawClient::with_memory(&daemon.socket(), &memory)?;
        for message in opening {
            assert_eq!(client.call(message)?, r#""done""#);
        }
        std::thread::scope(|scope| {
            let reader = scope.spawn(|| memory.page(1));
            std::thread::sleep(std::time::Duration::from_millis(200));
            let answer = client.call(r#"{"discards":[{"start":4096,"len":4096}]}"#);
            client.send(r#""resume""#)?;
            assert_eq!(answer?, r#""done""#);
            assert_eq!(reader.join().expect("it does not panic")?, [0; 4096]);
            anyhow::Ok(())
        })?;
        assert_eq!(memory.page(2)?, abc());
    }
    Ok(())
}

#[test]
fn an_unknown_state_format_is_refused_untouched() -> Result<()> {
    let mut daemon = successor(false)?;
    fs::write(
        daemon.state_dir().join("state.json"),
        r#"{"format":999,"disks":"elsewhere"}"#,
    )?;
    assert_says(&refusal(&mut daemon)?, "format 999");
    Ok(())
}

#[test]
fn an_unknown_swap_file_format_is_refused_untouched() -> Result<()> {
    let mut daemon = successor(false)?;
    let swap = File::options().write(true).open(daemon.path("ssd"))?;
    swap.write_all_at(&999_u32.to_le_bytes(), 8)?;
    let before = fs::read(daemon.path("ssd"))?;
    daemon.start()?;
    assert_says(&daemon.problem("tier_unusable")?.cause, "format 999");
    daemon.stop(Signal::KILL)?;
    assert!(fs::read(daemon.path("ssd"))? == before);

    fs::remove_dir_all(daemon.state_dir().join("vm-3"))?;
    assert_says(&refusal(&mut daemon)?, "format 999");
    Ok(())
}

#[test]
fn an_unknown_protocol_is_refused_and_its_pages_are_kept() -> Result<()> {
    require!(Need::Root);
    let mut daemon = successor(false)?;
    let memory = RawMemory::new(8 * MIB)?;
    daemon.start()?;
    let call = |message: &str| {
        let client = RawClient::with_memory(&daemon.socket(), &memory)?;
        anyhow::Ok((client.call(message)?, client))
    };
    assert_says(
        &call(r#"{"attach":{"protocol":999,"resume":"maybe"}}"#)?.0,
        "protocol 999",
    );
    let (answer, _client) = call(&attach_message(true))?;
    assert_eq!((answer.as_str(), memory.page(3)?), (r#""done""#, abc()));
    Ok(())
}

#[test]
fn state_of_an_earlier_boot_is_cleaned_up() -> Result<()> {
    let mut daemon = successor(false)?;
    let record = daemon.state_dir().join("vm-3/vm.json");
    fs::write(
        &record,
        fs::read_to_string(&record)?.replace(boot_id()?.trim(), "earlier"),
    )?;
    daemon.start()?;
    assert!(daemon.status()?.vms.is_empty());
    assert_eq!(daemon.tier("ssd")?.used_bytes, 0);
    assert!(!daemon.state_dir().join("vm-3").exists());
    Ok(())
}
