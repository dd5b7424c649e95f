//! Good and bad requests through a mock queue.

use anyhow::Result;
use ebb_tests::MIB;
use ebb_tests::daemon::Daemon;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_IOERR as IOERR, VIRTIO_BLK_S_OK as OK, VIRTIO_BLK_S_UNSUPP as UNSUPP,
    VIRTIO_BLK_T_DISCARD as DISCARD, VIRTIO_BLK_T_FLUSH as FLUSH, VIRTIO_BLK_T_GET_ID as GET_ID,
    VIRTIO_BLK_T_IN as IN, VIRTIO_BLK_T_OUT as OUT, VIRTIO_BLK_T_WRITE_ZEROES as WRITE_ZEROES,
};

use crate::driver::{
    DATA, Descriptor, Driver, HEADER, MEMORY_BYTES, QUEUE_SIZE, STATUS, input, noise, output, range,
};
use crate::{Disk, NAME};

const DISK_SECTORS: u64 = 64 * MIB / 512;

/// A 64 MiB disk whose first mebibyte holds the returned data, on flash.
fn disk_with_data(daemon: &Daemon) -> Result<(Disk, Driver, Vec<u8>)> {
    let disk = Disk::add(daemon, "64M", &[])?;
    let (mut driver, data) = (Driver::connect(&disk.socket)?, noise(1, 1 << 20));
    driver.write(0, &data)?;
    daemon.ebb(&["reclaim", NAME])?;
    assert_eq!(daemon.vm(NAME)?.stored_bytes.ssd, MIB);
    Ok((disk, driver, data))
}

#[test]
fn each_kind_of_request_does_its_work_and_spares_the_neighbours() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (_disk, mut driver, mut data) = disk_with_data(&daemon)?;
    let ranges = [range(8, 8, 0), range(64, 16, 0)].concat();
    assert_eq!(driver.send(DISCARD, 0, &ranges)?, Some(OK));
    assert_eq!(driver.send(WRITE_ZEROES, 0, &range(128, 8, 1))?, Some(OK));
    assert_eq!(driver.request(FLUSH, 0, &[])?, Some(OK));
    for sectors in [8..16, 64..80, 128..136] {
        data[sectors.start * 512..sectors.end * 512].fill(0);
    }
    assert_eq!(daemon.vm(NAME)?.stored_bytes.ssd, MIB - 4 * 4096);
    assert!(driver.read(0, data.len())? == data);
    assert!(driver.read(64 * MIB - 4096, 4096)? == [0; 4096]);

    let mut serial = [0; 20];
    driver.fetch(GET_ID, 0, &mut serial)?;
    assert_eq!(str::from_utf8(&serial)?.trim_end_matches('\0'), NAME);
    Ok(())
}

#[test]
fn an_overwrite_reads_nothing_from_the_tiers() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (_disk, mut driver, _) = disk_with_data(&daemon)?;
    let new = noise(2, 1 << 20);
    driver.write(0, &new)?;
    assert_eq!(daemon.vm(NAME)?.counts.loaded_pages, 0);
    assert_eq!(daemon.tier("ssd")?.read_bytes, 0);
    daemon.ebb(&["reclaim", NAME])?;
    assert!(driver.read(0, new.len())? == new);
    Ok(())
}

#[test]
fn a_bad_request_fails_alone_and_changes_nothing() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (_disk, mut driver, data) = disk_with_data(&daemon)?;
    let (block, beyond) = (input(DATA, 4096), input(MEMORY_BYTES - 512, 4096));
    let transfers: [(&str, u32, u64, &[Descriptor]); 11] = [
        ("inside a block", OUT, 1, &[block]),
        ("a part of a block", OUT, 0, &[input(DATA, 4608)]),
        ("past the end", OUT, DISK_SECTORS, &[block]),
        (
            "across the end",
            IN,
            DISK_SECTORS - 8,
            &[output(DATA, 8192)],
        ),
        ("an offset that wraps", OUT, 1 << 55, &[block]),
        ("an end that wraps", OUT, (1 << 55) - 8, &[block]),
        ("too long", OUT, 0, &[input(DATA, 20 << 20)]),
        ("partly outside memory", OUT, 0, &[block, beyond]),
        ("an address that wraps", OUT, 0, &[input(u64::MAX, 4096)]),
        ("a write from an output", OUT, 0, &[output(DATA, 4096)]),
        ("a read into an input", IN, 0, &[block]),
    ];
    for (what, kind, sector, buffers) in transfers {
        let answer = driver.request(kind, sector, buffers)?;
        assert_eq!(answer, Some(IOERR), "{what}");
    }
    for (what, second, status) in [
        ("past the end", range(DISK_SECTORS, 8, 0), IOERR),
        ("a part of a block", range(8, 4, 0), IOERR),
        ("cut short", vec![0; 12], IOERR),
        ("too many", range(8, 8, 0).repeat(32), IOERR),
        ("an unknown flag", range(8, 8, 2), UNSUPP),
    ] {
        let ranges = [range(0, 8, 0), second].concat();
        for kind in [DISCARD, WRITE_ZEROES] {
            assert_eq!(driver.send(kind, 0, &ranges)?, Some(status), "{what}");
        }
    }
    let short_header = [input(HEADER, 8), output(STATUS, 1)];
    assert_eq!(driver.submit(OUT, 0, &short_header)?, Some(IOERR));
    assert_eq!(driver.request(99, 0, &[])?, Some(UNSUPP));
    assert!(driver.read(0, data.len())? == data);
    Ok(())
}

#[test]
fn a_vmm_that_cannot_be_answered_is_dropped_and_the_next_finds_the_data() -> Result<()> {
    let daemon = Daemon::with_ssd(&[])?;
    let (disk, driver, data) = disk_with_data(&daemon)?;
    drop(driver);
    let leading_to = |next| Descriptor {
        jump: Some(next),
        ..output(STATUS, 1)
    };
    for (what, last) in [
        ("a loop", leading_to(0)),
        ("a link out of the table", leading_to(QUEUE_SIZE)),
        ("a status that is read-only", input(STATUS, 1)),
        ("an empty status", output(STATUS, 0)),
        ("a status outside memory", output(MEMORY_BYTES, 1)),
    ] {
        let chain = [input(HEADER, 16), input(DATA, 4096), last];
        let answer = Driver::connect(&disk.socket)?.submit(OUT, 0, &chain)?;
        assert_eq!(answer, None, "{what}");
    }
    let overfull = Driver::connect(&disk.socket)?.announce(QUEUE_SIZE + 1)?;
    assert_eq!(overfull, None);

    let mut shrunk = Driver::connect(&disk.socket)?;
    shrunk.memory.set_len(DATA + 4096)?;
    assert_eq!(shrunk.request(OUT, 0, &[input(DATA, 8192)])?, None);

    assert!(Driver::connect(&disk.socket)?.read(0, data.len())? == data);
    Ok(())
}
