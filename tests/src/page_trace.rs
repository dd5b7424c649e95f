//! The pages of its heap that a real program touches, batch by batch.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ebb_images::kvm::Visit;
use tempfile::NamedTempFile;

use crate::built_program;
use crate::daemon::succeed;
use crate::guest::program::{Command, Setup};

/// A batch lists each page once, in the order of first touch, as a write if it was written at all.
/// Pages are numbered by their guest-physical address.
#[derive(Debug, PartialEq, Eq)]
pub struct PageTrace {
    visits: Vec<Visit>,
    /// Where each batch ends among the visits.
    ends: Vec<usize>,
    digest: u64,
}

impl PageTrace {
    /// The trace of a run that had these batches, and ended with this digest.
    pub fn new<'a>(batches: impl IntoIterator<Item = &'a [Visit]>, digest: u64) -> Self {
        let (mut visits, mut ends) = (Vec::new(), Vec::new());
        for batch in batches {
            visits.extend(batch);
            ends.push(visits.len());
        }
        Self {
            visits,
            ends,
            digest,
        }
    }

    /// The file that holds the trace of `commands`, which follow the loading of `setup`.
    ///
    /// It is recorded once for each build of the guest, and kept in `traces` beside the profiles' folders.
    pub fn cached_file(setup: Setup, commands: &[Command]) -> Result<PathBuf> {
        let lines = [&[setup.load()], commands].concat();
        let script: Vec<_> = lines.iter().map(Command::to_string).collect();
        let script = script.join("; ");
        let mut hasher = DefaultHasher::new();
        (ebb_programs::ELF, setup.ram_mib(), &script).hash(&mut hasher);
        let folder = built_program("ebb-test-vmm").with_file_name("../traces");
        let path = folder.join(format!("{}-{:016x}", setup.program, hasher.finish()));
        if !path.exists() {
            fs::create_dir_all(&folder)?;
            let draft = NamedTempFile::new_in(&folder)?;
            let mut vmm = setup.vmm();
            vmm.args(["--script", &script, "--record-trace"]);
            succeed(vmm.arg(draft.path()))?;
            draft.persist(&path)?;
        }
        Ok(path)
    }

    /// Reads a file that [`Self::write`] made.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let is_short = || format!("the trace {} is cut short", path.display());
        let (digest, rest) = bytes.split_first_chunk().with_context(is_short)?;
        let (words, surplus) = rest.as_chunks();
        ensure!(surplus.is_empty(), is_short());
        let words: Vec<_> = words
            .iter()
            .map(|&it| Visit(u32::from_le_bytes(it)))
            .collect();
        let (mut rest, mut batches) = (&words[..], Vec::new());
        while let Some((Visit(len), after)) = rest.split_first() {
            let (batch, after) = after
                .split_at_checked(*len as usize)
                .with_context(is_short)?;
            batches.push(batch);
            rest = after;
        }
        Ok(Self::new(batches, u64::from_le_bytes(*digest)))
    }

    /// Writes the digest in 64 bits, and then each batch's length and visits in 32, least byte first.
    pub fn write(&self, path: &Path) -> Result<()> {
        let mut bytes = self.digest.to_le_bytes().to_vec();
        for batch in self.batches() {
            bytes.extend(u32::try_from(batch.len())?.to_le_bytes());
            bytes.extend(batch.iter().flat_map(|visit| visit.0.to_le_bytes()));
        }
        fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
    }

    /// The visits of each batch.
    pub fn batches(&self) -> impl Iterator<Item = &[Visit]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .map(|(start, &end)| &self.visits[start..end])
    }

    /// All visits up to the end of the batch with this index, if there is one.
    pub fn through(&self, batch: usize) -> Option<&[Visit]> {
        self.ends.get(batch).map(|&end| &self.visits[..end])
    }

    /// What a guest's digest must be after the same commands, for the trace to be true of it.
    pub fn digest(&self) -> u64 {
        self.digest
    }
}
