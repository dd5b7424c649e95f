//! Replays the corpus. A file named `seed-*` was written as an example, and must be accepted.

use std::fs;
use std::path::Path;

type Target = fn(&[u8]) -> bool;

const TARGETS: [(&str, Target); 7] = [
    ("command_line", ebb_fuzz::command_line),
    ("config", ebb_fuzz::config),
    ("formats", ebb_fuzz::formats),
    ("messages", ebb_fuzz::messages),
    ("procfs", ebb_fuzz::procfs),
    ("scenario", ebb_fuzz::scenario),
    ("settings", ebb_fuzz::settings),
];

#[test]
fn no_input_makes_a_parser_panic_and_every_seed_is_accepted() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus");
    assert_eq!(fs::read_dir(&corpus).unwrap().count(), TARGETS.len());
    for (name, target) in TARGETS {
        let mut seeds = 0;
        for entry in fs::read_dir(corpus.join(name)).unwrap().map(Result::unwrap) {
            // Shown only on a failure, whose input is then the last.
            println!("{}", entry.path().display());
            let is_seed = entry.file_name().to_string_lossy().starts_with("seed-");
            assert!(target(&fs::read(entry.path()).unwrap()) || !is_seed);
            seeds += usize::from(is_seed);
        }
        assert!(seeds > 0, "{name} has no seed");
    }
}
