//! Writes the "newc" archives that the kernel unpacks at boot.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

const DIRECTORY: usize = 0o040_755;
const EXECUTABLE: usize = 0o100_755;

#[derive(Default)]
pub struct Archive {
    bytes: Vec<u8>,
    directories: HashSet<PathBuf>,
}

impl Archive {
    /// Adds an executable file, and the folders that lead to it.
    pub fn add(&mut self, path: &Path, content: &[u8]) {
        self.add_parent_of(path);
        self.record(path, EXECUTABLE, content);
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.record(Path::new("TRAILER!!!"), 0, &[]);
        self.bytes
    }

    fn add_parent_of(&mut self, path: &Path) {
        if let Some(parent) = path.parent().filter(|dir| dir.file_name().is_some())
            && self.directories.insert(parent.to_owned())
        {
            self.add_parent_of(parent);
            self.record(parent, DIRECTORY, &[]);
        }
    }

    fn record(&mut self, path: &Path, mode: usize, content: &[u8]) {
        let name = [path.as_os_str().as_encoded_bytes(), b"\0"].concat();
        // Inode, mode, user, group, links, time, size, four device numbers, name size, checksum.
        let (size, name_size) = (content.len(), name.len());
        let fields = [0, mode, 0, 0, 1, 0, size, 0, 0, 0, 0, name_size, 0];
        let header = fields.map(|field| format!("{field:08x}")).concat();
        self.append_padded(&[b"070701", header.as_bytes(), &name].concat());
        self.append_padded(content);
    }

    fn append_padded(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
        self.bytes.resize(self.bytes.len().next_multiple_of(4), 0);
    }
}
