//! Why the plug-in cannot page a VM, or a part of its RAM.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not started by `ebb run`")]
    NoSettings,
    #[error("it is a file that others may use, or was added within a chroot")]
    SharedFile,
    #[error(transparent)]
    Settings(#[from] serde_json::Error),
    #[error(transparent)]
    Name(#[from] ebb_protocol::NameError),
    #[error(transparent)]
    Qos(#[from] ebb_protocol::QosError),
    #[error(transparent)]
    CommandLine(#[from] crate::qemu::Error),
    #[error(transparent)]
    Userfault(#[from] ebb_protocol::userfault::Error),
    #[error(transparent)]
    Frontend(#[from] ebb_frontend::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Errno(#[from] rustix::io::Errno),
}
