//! The vhost-user back end: takes a plug-in's descriptors and its memory table. It has no queues.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use ebb_protocol::plugin::{Channel, Span};
use vhost::VhostUserMemoryRegionBase;
use vhost::vhost_user::message::{
    VhostTransferStateDirection, VhostTransferStatePhase, VhostUserConfigFlags, VhostUserInflight,
    VhostUserLog, VhostUserMemoryRegion, VhostUserProtocolFeatures, VhostUserShMemConfig,
    VhostUserSharedMsg, VhostUserSingleMemoryRegion, VhostUserVirtioFeatures,
    VhostUserVringAddrFlags, VhostUserVringState,
};
use vhost::vhost_user::{Error, GpuBackend, Result, VhostUserBackendReqHandlerMut};

use crate::engine::holds;
use crate::engine::session::{Command, Session};
use crate::guest::GuestMemory;
use crate::guest::region::{Region, pages_of};
use crate::sys::userfault::Userfault;

/// What a plug-in has handed over so far.
#[derive(Default)]
pub struct Handshake {
    userfault: Option<Userfault>,
    pub memory: Option<Arc<GuestMemory>>,
    pub channel: Option<Arc<Channel>>,
    /// Set once the VM is attached. From then on, regions are hot-plugged.
    pub session: Option<Arc<Session>>,
}

impl Handshake {
    fn take_descriptor(&mut self, file: File) -> io::Result<()> {
        if self.channel.is_some() {
            return Err(io::Error::other("one descriptor too many"));
        }
        if self.memory.is_some() {
            self.channel = Some(Arc::new(Channel::adopt(file.into())?));
        } else if let Some(userfault) = self.userfault.take() {
            self.memory = Some(Arc::new(GuestMemory::new(userfault, file)?));
        } else {
            self.userfault = Some(Userfault::adopt(file.into())?);
        }
        Ok(())
    }

    fn plug(&self, region: &VhostUserSingleMemoryRegion, file: File) -> io::Result<()> {
        let memory = self
            .memory
            .as_ref()
            .ok_or_else(|| io::Error::other("a region came too early"))?;
        let has_data = file.metadata()?.blocks() > 0;
        memory.add(Region::new(
            span_of(region),
            region.user_addr,
            file,
            region.mmap_offset,
        )?)?;
        self.record_size();
        match &self.session {
            Some(session) if has_data => holds::for_inherited_region(session),
            _ => Ok(()),
        }
    }

    fn unplug(&self, region: &VhostUserSingleMemoryRegion) -> io::Result<()> {
        let (session, pages) = self
            .session
            .as_ref()
            .zip(pages_of(span_of(region)))
            .ok_or(io::ErrorKind::InvalidInput)?;
        session.run_command(Command::Unplug(pages))?;
        self.record_size();
        Ok(())
    }

    fn record_size(&self) {
        if let Some(session) = &self.session {
            session.vm.resize(session.memory.size_bytes());
        }
    }
}

fn span_of(region: &VhostUserMemoryRegion) -> Span {
    Span {
        start: region.guest_phys_addr,
        len: region.memory_size,
    }
}

/// Defines the requests that only a virtio device can answer.
macro_rules! unsupported {
    ($($name:ident($($argument:ty),*) -> $answer:ty;)*) => {$(
        fn $name(&mut self $(, _: $argument)*) -> Result<$answer> {
            Err(Error::InvalidOperation("this socket pages memory, and is no virtio device"))
        }
    )*};
}

impl VhostUserBackendReqHandlerMut for Handshake {
    fn set_owner(&mut self) -> Result<()> {
        Ok(())
    }

    fn get_features(&mut self) -> Result<u64> {
        Ok(VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits())
    }

    fn set_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn get_protocol_features(&mut self) -> Result<VhostUserProtocolFeatures> {
        Ok(VhostUserProtocolFeatures::REPLY_ACK
            | VhostUserProtocolFeatures::CONFIGURE_MEM_SLOTS
            | VhostUserProtocolFeatures::DEVICE_STATE)
    }

    fn set_protocol_features(&mut self, _: u64) -> Result<()> {
        Ok(())
    }

    fn set_device_state_fd(
        &mut self,
        _: VhostTransferStateDirection,
        _: VhostTransferStatePhase,
        file: File,
    ) -> Result<Option<File>> {
        self.take_descriptor(file).map(|()| None).map_err(refusal)
    }

    fn add_mem_region(
        &mut self,
        region: &VhostUserSingleMemoryRegion,
        file: File,
        _: Option<bool>,
    ) -> Result<Option<VhostUserMemoryRegionBase>> {
        self.plug(region, file).map(|()| None).map_err(refusal)
    }

    fn remove_mem_region(&mut self, region: &VhostUserSingleMemoryRegion) -> Result<()> {
        self.unplug(region).map_err(refusal)
    }

    unsupported! {
        reset_owner() -> ();
        reset_device() -> ();
        set_mem_table(&[VhostUserMemoryRegion], Vec<File>, Option<bool>) -> Option<Vec<VhostUserMemoryRegionBase>>;
        set_vring_num(u32, u32) -> ();
        set_vring_addr(u32, VhostUserVringAddrFlags, u64, u64, u64, u64) -> ();
        set_vring_base(u32, u32) -> ();
        get_vring_base(u32) -> VhostUserVringState;
        set_vring_kick(u8, Option<File>) -> ();
        set_vring_call(u8, Option<File>) -> ();
        set_vring_err(u8, Option<File>) -> ();
        get_queue_num() -> u64;
        set_vring_enable(u32, bool) -> ();
        get_config(u32, u32, VhostUserConfigFlags) -> Vec<u8>;
        set_config(u32, &[u8], VhostUserConfigFlags) -> ();
        set_gpu_socket(GpuBackend) -> ();
        get_shared_object(VhostUserSharedMsg) -> File;
        get_inflight_fd(&VhostUserInflight) -> (VhostUserInflight, File);
        set_inflight_fd(&VhostUserInflight, File) -> ();
        get_max_mem_slots() -> u64;
        check_device_state() -> ();
        get_shmem_config() -> VhostUserShMemConfig;
        set_log_base(&VhostUserLog, File) -> ();
    }
}

/// vhost-user has no room for a cause, so it goes to the log.
fn refusal(error: io::Error) -> Error {
    tracing::warn!(%error, "refused a VMM's memory");
    Error::ReqHandlerError(error)
}
