//! What a front end knows of its VMM and the daemon cannot see, and the messages that later versions add.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::plugin::{Attach, Call, Order, Span};
use crate::{Balloon, BalloonMode};

/// A front end sends all of them after each attach, and whenever one changes. From version 4 on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Facts {
    /// Why it cannot advise the kernel on the VMM's mappings, if it cannot. It then makes no huge pages,
    /// splits none, and may unmap nothing.
    pub cannot_advise: Option<String>,
    /// Whether KVM logs the guest's writes, as it does for a live migration.
    pub logs_writes: bool,
    /// The RAM that the guest has plugged, if that is known. Its regions may hold much more.
    pub plugged_bytes: Option<u64>,
    /// Why that is unknown, if the VM is known to have virtio-mem.
    pub cannot_follow_plugging: Option<String>,
}

/// Anything that a front end sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Message {
    /// These replace the earlier ones. Answered.
    Facts(Facts),
    /// The VMM has discarded these pages, and they have only been overwritten with zeros. At most
    /// [`MAX_SPANS`](crate::plugin::MAX_SPANS), of at most a block each. Answered, with a refusal if
    /// discards should come as calls for now.
    Erased(Vec<Span>),
    /// Bring no page in until [`Self::Resume`]. Answered, once that holds.
    Pause,
    /// Each of these is a [`Call::Discard`]. Answered.
    Discards(Vec<Span>),
    /// End the pause.
    Resume,
    /// A [`Call::Attach`] of a VM whose last daemon had paused, and so must this one from the start. Answered.
    AttachPaused(Attach),
    /// The VM's balloon has changed, or the daemon is new. From version 5 on.
    Balloon(Balloon),
    /// One of the messages that all versions have.
    #[serde(untagged)]
    Call(Call),
}

/// Anything that the daemon sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Directive {
    /// Have the balloon hold about this many bytes, and report the guest's figures. It lapses unless it is
    /// repeated within [`BALLOON_LEASE`]. Only for a front end that has sent [`Message::Balloon`].
    Balloon(u64),
    /// One of the orders that all versions have.
    #[serde(untagged)]
    Order(Order),
}

/// How long a [`Directive::Balloon`] holds.
pub const BALLOON_LEASE: Duration = Duration::from_secs(4);

/// What the operator said of a new VM, beside its [`Qos`](crate::Qos). These keys stand beside those of
/// [`Settings`](crate::plugin::Settings), and under `terms` beside a [`Call::Attach`]. From version 5 on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Terms {
    /// Whether Ebb may use its balloon.
    pub balloon: Option<BalloonMode>,
    /// Whether the daemon must refuse it if the host has no room for it.
    pub must_fit: bool,
}

impl From<Call> for Message {
    fn from(call: Call) -> Self {
        Self::Call(call)
    }
}
