//! Version numbers, as the kernel and other programs print them.

/// The first `N` numbers of the version in `text`, such as `6.1.0-13`. A missing one reads as zero.
pub fn parse_version<const N: usize>(text: &str) -> [u32; N] {
    let is_separator = |c: char| !c.is_ascii_digit();
    let mut numbers = text.trim_start_matches(is_separator).split(is_separator);
    std::array::from_fn(|_| numbers.next().and_then(|n| n.parse().ok()).unwrap_or(0))
}
