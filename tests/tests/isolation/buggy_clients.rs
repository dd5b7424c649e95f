//! A client that gets the protocol wrong harms only itself.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use ebb_tests::guest::{TIMEOUT, wait_until};
use ebb_tests::needs::Need;
use ebb_tests::raw_client::{PAGE, REMOVE_REGION, RawClient, RawMemory, attach_message, memfd};
use ebb_tests::{MIB, require};

use crate::{Fixture, assert_says};

/// An address at which nothing is mapped.
const NOWHERE: u64 = 0x1000_0000_0000;

/// What the daemon says until it hangs up.
fn final_message(mut stream: &UnixStream) -> Result<String> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut said = Vec::new();
    match stream.read_to_end(&mut said) {
        Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok(String::from_utf8_lossy(&said).into()),
    }
}

#[test]
fn wrong_sizes_and_offsets_are_refused() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(MIB)?);
    let client = RawClient::attached(&fixture.daemon.socket(), &memory)?;
    let file = memfd(MIB)?;
    for region in [
        [MIB + 1, PAGE, NOWHERE, 0],
        [MIB, PAGE + 1, NOWHERE, 0],
        [MIB, PAGE, NOWHERE + 1, 0],
        [MIB, PAGE, NOWHERE, 1],
        [MIB, 2 * MIB, NOWHERE, 0],
        [MIB, PAGE, NOWHERE, MIB],
        [MIB - PAGE, 2 * PAGE, NOWHERE, 0],
        [MIB, PAGE, memory.address, 0],
    ] {
        assert!(!client.add_region(region, file.as_fd())?, "{region:x?}");
    }
    for (start, len) in [(1, PAGE), (0, 1), (PAGE, u64::MAX - 4095), (1 << 60, PAGE)] {
        let discard = format!(r#"{{"discard":{{"start":{start},"len":{len}}}}}"#);
        assert_says(&client.call(&discard)?, "refused");
    }
    assert_ne!(
        client.request(REMOVE_REGION, &[0, 1, PAGE, NOWHERE, 0], None)?,
        0
    );
    assert_eq!(fixture.daemon.vm("raw")?.size_bytes, MIB);
    drop(client);

    let last_page = u64::MAX - 4095;
    for region in [
        [MIB, 0, NOWHERE, 0],
        [last_page, MIB, NOWHERE, 0],
        [MIB, MIB, last_page, 0],
        [MIB, MIB, NOWHERE, last_page],
    ] {
        let client = RawClient::with_memory(&fixture.daemon.socket(), &memory)?;
        let is_taken = client.add_region(region, file.as_fd());
        assert!(!is_taken.unwrap_or(false), "{region:x?}");
    }
    fixture.goes_on()
}

#[test]
fn wrong_descriptors_are_refused() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(MIB)?);
    let on_disk = File::create_new(fixture.daemon.path("plain"))?;
    on_disk.set_len(MIB)?;
    let (stream, _peer) = UnixStream::pair()?;
    let (pipe, _writer) = std::io::pipe()?;
    let wrong = [on_disk.as_fd(), stream.as_fd(), pipe.as_fd()];

    let client = RawClient::connect(&fixture.daemon.socket())?;
    let region = [0, MIB, memory.address, 0];
    assert!(
        !client.add_region(region, memory.file.as_fd())?,
        "it is too early"
    );
    for fd in wrong {
        assert!(!client.hand_over(fd)?, "{fd:?} is no userfaultfd");
    }
    for fd in wrong {
        assert!(client.hand_over(memory.userfault.as_fd())?);
        assert!(!client.hand_over(fd)?, "{fd:?} is no pagemap");
    }
    assert!(client.hand_over(memory.userfault.as_fd())?);
    assert!(client.hand_over(File::open("/proc/self/pagemap")?.as_fd())?);
    for fd in wrong {
        assert!(!client.hand_over(fd)?, "{fd:?} is no channel");
        assert!(!client.add_region(region, fd)?, "{fd:?} is no memfd");
    }
    fixture.goes_on()
}

#[test]
fn a_region_that_is_not_mapped_is_refused() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(MIB)?);
    let client = RawClient::with_memory(&fixture.daemon.socket(), &memory)?;
    assert!(client.add_region([MIB, MIB, NOWHERE, 0], memfd(MIB)?.as_fd())?);
    assert_says(
        &client.call(&attach_message(false))?,
        "cannot take its memory",
    );
    fixture.goes_on()
}

#[test]
fn a_memfd_that_shrinks_under_eviction_ends_only_its_session() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(8 * MIB)?);
    memory.file.write_all_at(&vec![7; 8 << 20], 0)?;
    let client = RawClient::attached(&fixture.daemon.socket(), &memory)?;
    memory.file.set_len(0)?;
    fixture.daemon.ebb(&["set", "raw", "--limit=4M"])?;
    wait_until("the daemon hangs up", || {
        // It takes the answer to the barrier that is pending, and ignores the other.
        let answer = |id| client.send(format!(r#"{{"barrier":{{"id":{id},"obstacle":null}}}}"#));
        answer(1).ok();
        Ok(answer(2).is_err())
    })?;
    assert_eq!(client.answer()?, "");
    fixture.goes_on()
}

#[test]
fn garbled_and_oversized_messages_end_that_connection() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(MIB)?);
    let socket = fixture.daemon.socket();
    let (deep, padded) = ("[".repeat(16_000), format!(r#"{:16385}"#, r#""detached""#));
    drop(RawClient::attached(&socket, &memory)?);
    for packet in [
        &b"\xff\xfe"[..],
        b"{",
        br#"{"discard":-1}"#,
        br#""done""#,
        deep.as_bytes(),
        padded.as_bytes(),
    ] {
        let client = RawClient::resumed(&socket, &memory)?;
        client.send(packet)?;
        assert_eq!(client.answer()?, "", "{packet:?}");
    }
    for (right, wrong) in [
        (r#""raw""#, r#""""#),
        (r#""weight":null"#, r#""weight":0"#),
        ("[0, ", "["),
    ] {
        let client = RawClient::with_memory(&socket, &memory)?;
        assert_says(
            &client.call(&attach_message(false).replace(right, wrong))?,
            "bad `attach`",
        );
    }
    let huge_body = [37, 1, u32::MAX].map(u32::to_le_bytes).concat();
    for bytes in [&[0xff; 64][..], &[0; 64], &huge_body, &huge_body[..5]] {
        let mut stream = UnixStream::connect(&socket)?;
        stream.write_all(bytes)?;
        stream.shutdown(Shutdown::Write)?;
        assert_eq!(final_message(&stream)?, "");
    }
    for request in ["{]\n".to_owned(), format!("{{{:20000}", "")] {
        let mut stream = UnixStream::connect(&socket)?;
        stream.write_all(request.as_bytes())?;
        assert_says(&final_message(&stream)?, "does not understand");
    }
    fixture.goes_on()
}

#[test]
fn silent_clients_hold_nobody_up_and_are_dropped() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let mut fixture = Fixture::new(&[])?;
    let connect = |first_bytes: &[u8]| {
        let mut stream = UnixStream::connect(fixture.daemon.socket())?;
        stream.write_all(first_bytes)?;
        anyhow::Ok(stream)
    };
    let half_way = RawClient::connect(&fixture.daemon.socket())?;
    let silent = [
        connect(b"")?,
        connect(b"{")?,
        connect(&[1, 0])?,
        half_way.stream,
    ];
    fixture.goes_on()?;
    silent
        .iter()
        .try_for_each(|stream| final_message(stream).map(drop))
}

#[test]
fn a_client_that_never_reads_holds_nobody_up() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(MIB)?);
    let client = RawClient::attached(&fixture.daemon.socket(), &memory)?;
    let mut full_in_a_row = 0;
    wait_until("the channel is full both ways", || {
        let discard = r#"{"discard":{"start":0,"len":4096}}"#;
        let sent = (0..).take_while(|_| client.send(discard).is_ok()).count();
        full_in_a_row = if sent == 0 { full_in_a_row + 1 } else { 0 };
        Ok(full_in_a_row == 20)
    })?;
    fixture.goes_on()
}

#[test]
fn a_client_cannot_resume_or_replace_another_process_s_vm() -> Result<()> {
    require!(Need::Kvm, Need::Root);
    let (mut fixture, memory) = (Fixture::new(&[])?, RawMemory::new(16 * MIB)?);
    for (resume, cause) in [
        (true, "its pages are not in"),
        (false, "already a VM named"),
    ] {
        let client = RawClient::with_memory(&fixture.daemon.socket(), &memory)?;
        assert_says(
            &client.call(&attach_message(resume).replace("raw", "real"))?,
            cause,
        );
    }
    fixture.goes_on()
}
