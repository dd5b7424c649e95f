//! Scenario files are read as the configuration is.

use std::fs;

use anyhow::Result;
use ebb_tests::daemon::{complaint, ebb, succeed};

const PLAIN: &str =
    "host ram=1536K\nvm size=8M class=lc min=1M max-stall=5% accesses=2000\noff cost-benefit\n";

#[test]
fn a_scenario_gives_one_report_however_it_is_saved_and_typed() -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    let simulate = |bytes: &[u8]| {
        fs::write(&file, bytes)?;
        let mut command = ebb();
        command.arg("simulate").arg(file.path());
        anyhow::Ok(command)
    };
    let expected = succeed(&mut simulate(PLAIN.as_bytes())?)?;
    let typed = "HOST Ram = \"1.5 MiB\"\r\nVM min=12.5% size=8m class=LC limit=none max_stall='5 %' accesses=2000\r\nOff Cost_Benefit";
    let utf16 = Vec::from_iter(
        format!("\u{feff}{PLAIN}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes),
    );
    for variant in [
        format!("\u{feff}{PLAIN}").as_bytes(),
        PLAIN.replace('\n', "\r").as_bytes(),
        typed.as_bytes(),
        &utf16,
    ] {
        assert_eq!(succeed(&mut simulate(variant)?)?, expected);
    }
    assert_ne!(
        succeed(&mut simulate(PLAIN.replace("1536K", "3.5M").as_bytes())?)?,
        expected
    );
    for (bad, cause) in [
        (&b"vm size=1,5G"[..], "line 1: `1,5G` is not a size"),
        (b"#\n# \xfc", "line 2: this is neither UTF-8"),
    ] {
        assert!(complaint(&mut simulate(bad)?)?.contains(cause));
    }
    Ok(())
}
