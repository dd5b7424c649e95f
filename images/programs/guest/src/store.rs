//! What every program offers.

/// Records that are numbered from zero. A record's content follows from its number and its version.
///
/// A method that returns a `bool` says whether all that it saw was right.
pub trait Store {
    /// Adds the next record, at version zero.
    fn insert(&mut self, id: u32);

    /// Is called after the last insertion.
    fn finish_loading(&mut self) {}

    fn begin(&mut self) -> bool {
        true
    }

    /// Looks a record up, and checks all of it. `versions` has each record's present version.
    fn read(&mut self, id: u32, versions: &[u8]) -> bool;

    /// Takes a record from `version` to the next.
    fn update(&mut self, id: u32, version: u8) -> bool;

    fn commit(&mut self) -> bool {
        true
    }
}
