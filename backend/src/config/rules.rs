//! The QoS that the operator's configuration gives VMs, by their names.

use ebb_protocol::{BalloonMode, Class, Qos, VmName};
use wildmatch::WildMatch;

/// What a VM gets for each setting that it does not give itself.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    /// For every VM.
    pub defaults: Qos,
    /// Every rule that matches applies, and a later one wins.
    pub by_name: Vec<Rule>,
}

/// Settings for the VMs whose names match.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    /// A name, in which `*` stands for any text and `?` for one character.
    pub pattern: String,
    /// The settings.
    pub qos: Qos,
}

/// What the rules say about balloons, which [`Qos`] has no field for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BalloonRules {
    /// For every VM.
    pub default: Option<BalloonMode>,
    /// Patterns as in a [`Rule`]. The last that matches wins.
    pub by_name: Vec<(String, BalloonMode)>,
}

impl BalloonRules {
    pub(crate) fn mode_for(&self, name: &VmName) -> BalloonMode {
        let rule = self
            .by_name
            .iter()
            .rfind(|(pattern, _)| matches(pattern, name));
        rule.map(|(_, mode)| *mode)
            .or(self.default)
            .unwrap_or_default()
    }
}

fn matches(pattern: &str, name: &VmName) -> bool {
    WildMatch::new(pattern).matches(name.as_str())
}

impl Rules {
    /// That of the last rule that matches.
    pub(crate) fn pattern_for(&self, name: &VmName) -> Option<&str> {
        let mut patterns = self.by_name.iter().map(|rule| rule.pattern.as_str());
        patterns.rfind(|pattern| matches(pattern, name))
    }

    /// Users choose their VMs' names, so a name gives no priority to one who `may_claim` none.
    pub(crate) fn qos_for(&self, name: &VmName, may_claim: bool) -> Qos {
        self.by_name
            .iter()
            .filter(|rule| matches(&rule.pattern, name))
            .map(|rule| Qos {
                class: rule.qos.class.filter(|c| may_claim || *c == Class::Be),
                min: rule.qos.min.filter(|_| may_claim),
                ..rule.qos
            })
            .fold(self.defaults, Qos::updated)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn qos_for(name: &str, may_claim: bool) -> String {
        let rule = |pattern: &str, qos: &str| Rule {
            pattern: pattern.into(),
            qos: qos.parse().unwrap(),
        };
        let rules = Rules {
            defaults: "weight=7".parse().unwrap(),
            by_name: vec![
                rule("db-*", "class=lc,limit=50%,min=10%"),
                rule("db-?", "limit=25%"),
            ],
        };
        rules.qos_for(&name.parse().unwrap(), may_claim).to_string()
    }

    #[test]
    fn later_rules_win_setting_by_setting() {
        assert_eq!(qos_for("web", true), "weight=7");
        assert_eq!(qos_for("db-1", true), "class=lc,limit=25%,min=10%,weight=7");
    }

    #[test]
    fn a_name_gives_no_priority_to_a_user_who_may_claim_none() {
        assert_eq!(qos_for("db-10", false), "limit=50%,weight=7");
    }
}
