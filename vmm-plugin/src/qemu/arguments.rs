//! Tells QEMU's options from their values, so that `-append "-m 5"` is left alone.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use super::options::Options;

/// The options that take no value, in any QEMU from 5.0 on. All others take exactly one.
const FLAGS: &str = "S alt-grab async-teardown audio-help ctrl-grab curses daemonize enable-fips \
    enable-kvm enable-sync-profile full-screen h help jitdump mem-prealloc no-acpi no-fd-bootchk \
    no-hpet no-kvm no-quit no-reboot no-shutdown no-user-config nodefaults nographic old-param \
    only-migratable perfmap portrait preconfig s sdl semihosting show-cursor singlestep snapshot \
    usb version win2k-hack xen-attach xen-domid-restrict";

/// The options after which QEMU prints something and exits.
const REPORTS: &str = "audio-help dump-vmstate h help version";

/// The options that do so when their value asks for help.
const TAKE_HELP: &str = "M accel audio audiodev chardev cpu d device display drive machine net \
    netdev nic object tpmdev trace vga";

/// An option with its value, or else one word: a flag or a disk image.
pub struct Argument {
    word: OsString,
    pub value: Option<OsString>,
}

impl Argument {
    /// An option with a value.
    pub fn new(option: &str, value: OsString) -> Self {
        Self {
            word: format!("-{option}").into(),
            value: Some(value),
        }
    }

    /// Groups the words that follow the program's name.
    pub fn split(mut words: impl Iterator<Item = OsString>) -> Vec<Self> {
        let mut arguments = Vec::new();
        while let Some(word) = words.next() {
            let mut argument = Self { word, value: None };
            if argument.takes_value() {
                argument.value = words.next();
            }
            arguments.push(argument);
        }
        arguments
    }

    /// The option's name without its one or two dashes; empty for a disk image.
    pub fn option(&self) -> &str {
        let word = self.word.to_str().unwrap_or_default();
        word.strip_prefix("--")
            .or(word.strip_prefix('-'))
            .unwrap_or_default()
    }

    /// The value, if this is that option.
    pub fn value_of(&self, option: &str) -> Option<&OsStr> {
        self.value.as_deref().filter(|_| self.option() == option)
    }

    /// Whether QEMU exits without a guest because of this argument.
    pub fn ends_qemu(&self) -> bool {
        let asks_for_help = |value: &OsStr| Options::from_pairs(value, "type").ask_for_help();
        match &self.value {
            _ if self.is_among(REPORTS) => true,
            Some(value) if Options::is_json(value) => false,
            Some(value) => self.is_among(TAKE_HELP) && asks_for_help(value),
            None => self.takes_value(),
        }
    }

    /// The words of the command line again.
    pub fn into_words(self) -> impl Iterator<Item = OsString> {
        [self.word].into_iter().chain(self.value)
    }

    fn takes_value(&self) -> bool {
        self.word.as_bytes().starts_with(b"-") && !self.is_among(FLAGS)
    }

    fn is_among(&self, options: &str) -> bool {
        options.split(' ').any(|option| option == self.option())
    }
}
