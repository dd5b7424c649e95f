use super::*;

const CLEAN: &str = r#"# Gäste
ram = "4G"
ssd = ["swap:1G", "/dev/b:2G"]
encrypt = true

[defaults]
max-stall = 5

[vm."web-*"]
limit = "25%"

[vm.Db]
class = "lc"
"#;

fn parse(bytes: impl AsRef<[u8]>) -> Result<ConfigFile, super::Error> {
    ConfigFile::parse(bytes.as_ref(), Path::new("/etc/ebb"))
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn keys_become_flags_and_rules_keep_their_order() {
    let file = parse(CLEAN).unwrap();
    let flags = Vec::from_iter(file.settings.into_iter().flat_map(|setting| setting.flags));
    let expected = "--ram=4G --ssd=/etc/ebb/swap:1G --ssd=/dev/b:2G --encrypt";
    assert_eq!(flags.join(" ".as_ref()), expected);
    assert_eq!(file.rules.defaults.to_string(), "max-stall=5%");
    let rules = file.rules.by_name.iter();
    let rules = Vec::from_iter(rules.map(|rule| format!("{} {}", rule.pattern, rule.qos)));
    assert_eq!(rules, ["web-* limit=25%", "Db class=lc"]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let shouted = CLEAN
        .replace("ram", "RAM")
        .replace("max-stall", "Max_Stall")
        .replace("lc", "LC")
        .replace("[vm.Db]", "[VM.Db]");
    for bytes in [
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.replace('\n', "\r").into(),
        windows.into(),
        shouted.into(),
    ] {
        assert_eq!(parse(bytes).unwrap(), parse(CLEAN).unwrap());
    }
}

#[test]
fn a_mistake_names_its_line_and_its_cause() {
    for (text, line, cause) in [
        ("\nrma = '4G'", 2, "did you mean \"ram\"?"),
        ("", 1, "the file is empty"),
        ("ram\u{a0}= '4G'", 1, "no-break"),
        ("[default]", 1, "did you mean \"defaults\"?"),
        ("[vm.a]\nlimt = '1G'", 2, "did you mean \"limit\"?"),
        ("colour = 1", 1, "use one of "),
        ("config = 'other'", 1, "no such key"),
        ("\n\nram = 4G", 3, "straight quotes"),
        ("ram = '4 pints'", 1, "is not a size"),
        ("ram = 4096", 1, "a bare number is bytes"),
        ("ram = ['4G']", 1, "found this array"),
        ("ram = '4G'\nRAM = '5G'", 2, "given twice"),
        ("state-dir = ''", 1, "it is empty"),
        ("ssd = [\n'a:1G',\n'b',\n]", 3, "a path and a size"),
        ("ssd = ':1G'", 1, "a path and a size"),
        ("codec = 'zip'", 1, "not one of lz4, zstd, none"),
        ("encrypt = 'yes'", 1, "true or false"),
        ("class = 'lc'", 1, "belongs under [defaults]"),
        ("[defaults]\nram = '4G'", 2, "belongs at the top"),
        ("[vm]\nclass = 'lc'", 2, "must be a table"),
        ("[[vm]]\nclass = 'lc'", 1, "must be a table"),
        ("[vm.a]\nlimit = 512", 2, "a bare number is bytes"),
        ("[vm.a]\nlimit = '1G'\nmin = '2G'", 3, "above the limit"),
    ] {
        let found = parse(text).unwrap_err();
        assert!(
            found.line == line && found.cause.contains(cause),
            "{text:?}: {found:?}"
        );
    }
}

#[test]
fn a_legacy_code_page_is_not_guessed() {
    let super::Error { line, cause } = parse(b"\n[vm.\"caf\xe9\"]").unwrap_err();
    assert!(line == 2 && cause.contains("save the file as UTF-8"));
}

#[test]
fn a_share_and_a_size_are_not_compared_before_there_is_a_guest() {
    assert!(parse("[defaults]\nlimit = '1G'\nmin = '10%'").is_ok());
}
