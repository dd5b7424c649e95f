//! Imports go one way.

use std::fs;
use std::path::Path;

/// A module may name only those on earlier lines.
const LAYERS: [&[&str]; 10] = [
    &["error", "sabotage", "sys"],
    &["config"],
    &["problems"],
    &["format"],
    &["guest", "store"],
    &["calibration"],
    &["engine"],
    &["host", "probe"],
    &["api"],
    &["fuzzing", "tests", "lib"],
];

fn source_of(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|it| source_of(&it.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn no_module_names_one_above_it_or_beside_it() {
    let level = |name: &str| LAYERS.iter().position(|layer| layer.contains(&name));
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        let own = level(module).unwrap_or_else(|| panic!("{module} is in no layer"));
        for rest in source_of(&path).split("crate::").skip(1) {
            let names = match rest.strip_prefix('{') {
                Some(list) => list.split('}').next(),
                None => rest.split(|c: char| !c.is_alphabetic()).next(),
            };
            for name in names.unwrap().split(',').map(str::trim) {
                let is_below = level(name).is_none_or(|other| other < own);
                assert!(is_below || name == module, "{module} imports {name}");
            }
        }
    }
}
