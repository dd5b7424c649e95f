//! The shape of every command and reply: a verb, then `key=value` fields.

use core::fmt;

/// A line that is not a well-formed command or reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SyntaxError;

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("not a line of the KVM guest's protocol")
    }
}

impl core::error::Error for SyntaxError {}

/// A line, split after its verb.
pub struct Line<'a> {
    pub verb: &'a str,
    fields: &'a str,
}

impl<'a> Line<'a> {
    pub fn new(text: &'a str) -> Self {
        let text = text.trim();
        let (verb, fields) = text.split_once(' ').unwrap_or((text, ""));
        Self { verb, fields }
    }

    /// Each field's key and value. A bare key has an empty value.
    pub fn fields(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let fields = self.fields.split_ascii_whitespace();
        fields.map(|field| field.split_once('=').unwrap_or((field, "")))
    }

    pub fn text(&self, key: &str) -> Result<&'a str, SyntaxError> {
        let field = self.fields().find(|field| field.0 == key);
        field.map(|field| field.1).ok_or(SyntaxError)
    }

    pub fn number(&self, key: &str) -> Result<u64, SyntaxError> {
        number(self.text(key)?)
    }
}

/// Reads decimal, or hexadecimal after `0x`.
pub fn number<T: TryFrom<u64>>(text: &str) -> Result<T, SyntaxError> {
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |hex| (hex, 16));
    let value = u64::from_str_radix(digits, radix).map_err(|_| SyntaxError)?;
    value.try_into().map_err(|_| SyntaxError)
}

/// Declares an enum whose variants are each spelled as one word.
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($(#[$about])* $variant,)+
        }

        impl $name {
            /// Every variant, in order.
            pub const ALL: &[Self] = &[$(Self::$variant),+];
        }

        impl core::fmt::Display for $name {
            fn fmt(&self, f: &mut core::fmt::Formatter) -> core::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $word,)+
                })
            }
        }

        impl core::str::FromStr for $name {
            type Err = SyntaxError;

            fn from_str(word: &str) -> Result<Self, SyntaxError> {
                match word {
                    $($word => Ok(Self::$variant),)+
                    _ => Err(SyntaxError),
                }
            }
        }
    };
}
pub(crate) use keywords;
