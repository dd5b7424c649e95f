//! Why a command line is refused. Each message gives the cause and the remedy.

use std::io;
use std::path::PathBuf;

use ebb_protocol::quote;

use super::backend::known_options;

/// Why QEMU cannot be started under Ebb with these arguments.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "-mem-path puts guest RAM in a file, which Ebb can page only if the path is a folder on tmpfs: \
        if the guest needs what is in the file, run this VM without Ebb; otherwise remove -mem-path"
    )]
    MemPath,

    #[error(
        "-overcommit mem-lock pins guest RAM, so none of it could be evicted: \
        remove it, and use min= or --min to keep memory resident"
    )]
    MemLock,

    #[error(
        "-machine {0} encrypts and pins guest RAM, which Ebb cannot page: \
        run this VM without Ebb"
    )]
    Confidential(&'static str),

    #[error("memory backend {} has hugetlb=on, but Ebb pages 4 KiB at a time: \
        remove hugetlb= and hugetlbsize=", quote(.id))]
    HugePages { id: String },

    #[error("guest RAM {} is a {}, which Ebb cannot page: \
        if the guest needs what is in it, as from a template, or other processes do, run this VM \
        without Ebb; otherwise make it a memory-backend-ebb, with no mem-path=", quote(.id), quote(.kind))]
    UnpageableRam { id: String, kind: String },

    #[error("ivshmem shares memory backend {} with other processes, which would read evicted \
        pages as zeros: make it a memory-backend-file, which Ebb leaves alone", quote(.id))]
    SharedWithOthers { id: String },

    #[error("nothing uses memory-backend-ebb {} as RAM: add -machine memory-backend={}",
        quote(.id), .id.escape_debug())]
    Unused { id: String },

    #[error("Ebb does not know the default RAM of {}: add \
        -object memory-backend-ebb,id=ram,size=SIZE -machine memory-backend=ram", quote(.0))]
    UnknownMachine(String),

    #[error("a memory backend has no {0}=: give each one both, as in id=ram,size=4G")]
    Missing(&'static str),

    #[error("memory-backend-ebb has no option {}: it takes {}",
        quote(.0), Vec::from_iter(known_options()).join(", "))]
    UnknownOption(String),

    #[error("memory-backend-ebb, option {key}: {cause}")]
    BadValue { key: &'static str, cause: String },

    #[error(
        "memory-backend-ebb objects disagree about {0}=, which applies to the whole VM: \
        give it on one of them only"
    )]
    Disagreement(&'static str),

    #[error("{} is not a size for guest RAM: write it like 512M or 4G", quote(.0))]
    BadSize(String),

    #[error("the JSON of a memory backend is malformed: {0}")]
    BadJson(#[from] serde_json::Error),

    #[error("cannot check -readconfig {path:?} for memory settings: {cause}")]
    UnreadableConfig { path: PathBuf, cause: io::Error },
}
