//! The tables `[defaults]` and `[vm.NAME]`.

use ebb_backend::{BalloonRules, Rule};
use ebb_protocol::{BalloonMode, Qos, Size};

use super::document::{self, Entry, Mistake};
use super::flags;

pub const DEFAULTS: &str = "defaults";
pub const VM: &str = "vm";

const RULE_HEADING: &str = "[vm.\"db-*\"]";

/// A guest so large that no share of it is too small a limit.
const LARGEST_GUEST_BYTES: u64 = 4 << 40;

/// The keys of such a table.
pub fn keys() -> Vec<&'static str> {
    Qos::KEYS.into_iter().chain([BalloonMode::KEY]).collect()
}

/// What the rules say about balloons goes to `balloons`.
pub fn by_name(vms: &[Entry], balloons: &mut BalloonRules) -> Result<Vec<Rule>, Mistake> {
    let rule = |entry: &Entry| {
        entry.table(RULE_HEADING)?;
        let (qos, balloon) = settings(entry)?;
        balloons
            .by_name
            .extend(balloon.map(|mode| (entry.key.clone(), mode)));
        Ok(Rule {
            pattern: entry.key.clone(),
            qos,
        })
    };
    let tables = vms.iter().map(|entry| entry.table(RULE_HEADING));
    let entries = document::entries(&tables.collect::<Result<Vec<_>, _>>()?);
    entries.iter().map(rule).collect()
}

pub fn settings(table: &Entry) -> Result<(Qos, Option<BalloonMode>), Mistake> {
    let (mut qos, mut balloon) = (Qos::default(), None);
    for entry in document::settings(table.table("[defaults]")?)? {
        if entry.key == BalloonMode::KEY {
            balloon = Some(
                entry
                    .text()?
                    .parse()
                    .map_err(|error| entry.mistake(error))?,
            );
            continue;
        }
        if !Qos::KEYS.contains(&entry.key.as_str()) {
            return Err(unknown(&entry));
        }
        qos.set(&entry.key, &entry.text()?)
            .and_then(|()| without_incomparable_min(qos).check(LARGEST_GUEST_BYTES))
            .map_err(|error| entry.mistake(error))?;
    }
    Ok((qos, balloon))
}

/// Whether a share is above so many bytes depends on the guest.
fn without_incomparable_min(qos: Qos) -> Qos {
    let is_share = |size| matches!(size, Some(Size::Share(_)));
    let is_comparable = is_share(qos.min) == is_share(qos.limit);
    Qos {
        min: qos.min.filter(|_| is_comparable),
        ..qos
    }
}

fn unknown(entry: &Entry) -> Mistake {
    if flags::keys().iter().any(|(key, _)| *key == entry.key) {
        entry.mistake("this key belongs at the top of the file, above the first [table]")
    } else {
        entry.unknown(&keys())
    }
}
