//! Safe wrappers over the kernel. All of the daemon's `unsafe` is in this folder.

pub mod bell;
pub mod block_device;
pub mod buffer;
pub mod clock;
pub mod holes;
pub mod host_memory;
pub mod lock;
pub mod process;
pub mod ring;
pub mod userfault;

/// Random bytes from the kernel.
pub fn random<const N: usize>() -> std::io::Result<[u8; N]> {
    let mut bytes = [0; N];
    rustix::rand::getrandom(&mut bytes[..], rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes)
}
