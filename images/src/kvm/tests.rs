//! The logic that the guest shares with the host.

use std::collections::HashSet;
use std::time::Duration;

use super::content::{PAGE_WORDS, Page, Stamp};
use super::order::{Chain, Order, share};
use super::{
    Command, Content, Damage, Depth, Extent, Job, PATCH_BYTES, REPEATED_PAGES, Refusal, Reply,
    Report, Visit, Workload,
};

fn visits(job: Job, pages: u64, count: u64) -> Vec<u64> {
    let mut order = Order::new(&job, pages, job.seed);
    (0..count).map(|_| order.next_page()).collect()
}

fn rendered(stamp: Stamp, page: u64) -> Page {
    let mut words = [0; PAGE_WORDS];
    stamp.render(page, &mut words);
    words
}

#[test]
fn commands_survive_the_serial_line() {
    let job = Job::new(Workload::Zipf).pages(3..99).write_percent(30);
    let job = job.cpus(3).depth(Depth::Word).stride(7).seed(u64::MAX);
    let commands = [
        job.ops(5).think(Duration::from_nanos(1500)).into(),
        job.lasting(Duration::from_millis(20)).into(),
        Job::fill(Content::Text).passes(2).into(),
        Command::Idle(Duration::from_secs(1)),
        Command::Locate { page: 9 },
        Command::Exit,
    ];
    for command in commands {
        assert_eq!(command.to_string().parse(), Ok(command));
    }
}

#[test]
fn malformed_commands_are_rejected() {
    for text in ["dance", "sweep write=101", "stride stride=0", "fill x=1"] {
        assert!(text.parse::<Command>().is_err(), "{text}");
    }
}

#[test]
fn replies_survive_the_serial_line() {
    let damage = Damage {
        page: 1,
        offset: 8,
        expected: u64::MAX,
        found: 0,
    };
    let replies = [
        Reply::Ready { pages: 7 },
        Reply::Done(Report {
            ops: 4,
            errors: 1,
            elapsed: Duration::from_secs(3),
            p50: Duration::from_nanos(50),
            p99: Duration::from_nanos(99),
            damage: Some(damage),
        }),
        Reply::Located(Extent {
            address: 1 << 40,
            pages: 2,
        }),
        Reply::Refused(Refusal::Range),
        Reply::Bye,
    ];
    for reply in replies {
        assert_eq!(reply.to_string().parse(), Ok(reply));
    }
}

#[test]
fn a_pass_visits_every_page_once() {
    for workload in [Workload::Sweep, Workload::Stride, Workload::Permutation] {
        for pages in [1, 2, 15, 16, 17, 1000] {
            let mut seen = visits(Job::new(workload), pages, pages);
            seen.sort_unstable();
            assert!(seen.into_iter().eq(0..pages), "{workload} over {pages}");
        }
    }
}

#[test]
fn a_permutation_is_scattered_and_recurs() {
    let seen = visits(Job::new(Workload::Permutation), 1000, 2000);
    assert_eq!(seen[..1000], seen[1000..]);
    let steps = seen.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
    assert!(steps.collect::<HashSet<_>>().len() > 500);
}

#[test]
fn zipf_favours_a_few_pages_that_lie_far_apart() {
    let mut counts: Vec<(u32, u64)> = (0..10_000).map(|page| (0, page)).collect();
    for page in visits(Job::new(Workload::Zipf), 10_000, 200_000) {
        counts[usize::try_from(page).unwrap()].0 += 1;
    }
    counts.sort_unstable();
    let hot = &counts[9_900..];
    // The first 100 of 10,000 harmonic terms make up 53% of their sum.
    let hits: u32 = hot.iter().map(|entry| entry.0).sum();
    assert!((102_000..110_000).contains(&hits), "{hits}");
    let tenths: HashSet<_> = hot.iter().map(|entry| entry.1 / 1000).collect();
    assert_eq!(tenths.len(), 10);
}

#[test]
fn a_chain_covers_its_range_and_depends_on_what_it_finds() {
    let places = |found| {
        let mut chain = Chain::new(1);
        Vec::from_iter((0..2000).map(|_| chain.follow(found, 100)))
    };
    assert_eq!(HashSet::<u64>::from_iter(places(0)), (0..100).collect());
    assert_ne!(places(0)[..4], places(1)[..4]);
}

#[test]
fn a_visit_keeps_its_page_and_access() {
    for (page, is_write) in [(0, true), (u32::MAX >> 1, false)] {
        let visit = Visit::new(page, is_write);
        assert_eq!((visit.page(), visit.is_write()), (page, is_write));
    }
}

#[test]
fn any_word_can_be_told_without_making_the_page() {
    for &content in Content::ALL {
        let stamp = Stamp::default().filled(content, 1);
        let words: Page = std::array::from_fn(|index| stamp.word(5, index));
        assert_eq!(words, rendered(stamp, 5), "{content}");
    }
}

#[test]
fn shares_tile_their_range() {
    let pages = (0..3).flat_map(|part| share(&(5..16), part, 3));
    assert!(pages.eq(5..16));
}

#[test]
fn content_tells_pages_versions_and_seeds_apart() {
    for content in [Content::Random, Content::Text, Content::Same] {
        let first = Stamp::default().filled(content, 1);
        let reseeded = Stamp::default().filled(content, 2);
        let second = first.rewritten(Content::Zero, 9);
        let mut seen = HashSet::new();
        for (stamp, page) in [(first, 0), (first, 1), (second, 0), (reseeded, 0)] {
            let words = rendered(stamp, page);
            assert_eq!(words[0], stamp.first_word(page));
            assert!(seen.insert(words[1..].to_vec()), "{content}");
        }
    }
}

#[test]
fn repeated_content_has_few_pages_and_a_write_changes_each() {
    let first = Stamp::default().filled(Content::Repeated, 1);
    let second = first.rewritten(Content::Zero, 9);
    let mut seen = HashSet::new();
    for page in 0..1000 {
        let versions = [first, second].map(|stamp| rendered(stamp, page));
        assert_ne!(versions[0], versions[1]);
        seen.extend(versions);
    }
    assert_eq!(seen.len() as u64, REPEATED_PAGES);
    let reseeded = Stamp::default().filled(Content::Repeated, 2);
    assert!(!seen.contains(&rendered(reseeded, 0)));
}

#[test]
fn a_write_to_patched_content_changes_one_patch_and_never_restores_a_version() {
    for content in [Content::PatchedRandom, Content::PatchedText] {
        let mut stamp = Stamp::default().filled(content, 1);
        let mut seen = HashSet::from([rendered(stamp, 8)]);
        let mut places = HashSet::new();
        for _ in 0..200 {
            let old = rendered(stamp, 7);
            stamp = stamp.rewritten(Content::Zero, 9);
            let new = rendered(stamp, 7);
            let changed = (0..PAGE_WORDS).filter(|&index| old[index] != new[index]);
            let patches: HashSet<_> = changed.map(|index| index * 8 / PATCH_BYTES).collect();
            assert_eq!(patches.len(), 1, "{content}");
            assert!(seen.insert(new), "{content}");
            places.extend(patches);
        }
        assert_eq!(places.len(), PAGE_WORDS * 8 / PATCH_BYTES);
    }
}

#[test]
fn a_discarded_page_is_known_to_be_zero() {
    assert!(!Stamp::default().is_known());
    let stamp = Stamp::default().filled(Content::Random, 1).discarded();
    assert!(stamp.is_known());
    assert_eq!(rendered(stamp, 3), [0; PAGE_WORDS]);
}
