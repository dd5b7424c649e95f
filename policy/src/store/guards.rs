//! The steps without which a record would be lost, wrong or never freed. The model checker takes each
//! out in turn, to prove that it would notice.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    CompareFingerprints,
    ClaimMoves,
    KeepRecordsBeingRead,
    CountReaders,
    KeepRestoredRecords,
    KeepMembership,
    RestoreBases,
    ReleaseBases,
    PublishBeforeFreeing,
    FreeLostMoves,
}

#[cfg(not(test))]
pub fn has(_: Guard) -> bool {
    true
}

#[cfg(test)]
thread_local! {
    pub static MISSING: std::cell::Cell<Option<Guard>> = const { std::cell::Cell::new(None) };
}

#[cfg(test)]
pub fn has(guard: Guard) -> bool {
    MISSING.get() != Some(guard)
}
