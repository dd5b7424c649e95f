//! What a VM's front end says of its balloon, and the orders that it gets for it.

use std::time::Duration;

use ebb_policy::{PAGE_BYTES, Time};
use ebb_protocol::plugin::Directive;
use ebb_protocol::{Balloon, BalloonMode, Lack};

use super::Vm;
use crate::sys::clock::now;

const PAGE: u64 = PAGE_BYTES as u64;

/// An order that stands is repeated this often, well within its lease.
const RENEWAL: Duration = Duration::from_secs(1);

/// It lasts as long as one connection.
#[derive(Default)]
pub struct BalloonLink {
    /// `None` if the front end cannot see a balloon.
    pub latest: Option<Balloon>,
    /// The bytes that were last ordered, and when.
    order: Option<(u64, Time)>,
}

impl Vm {
    pub fn balloon(&self) -> Option<Balloon> {
        self.session()?.balloon.lock().latest.clone()
    }

    /// Why a balloon that may be used is not.
    pub fn balloon_lack(&self, mode: BalloonMode) -> Option<Lack> {
        let session = self
            .session()
            .filter(|it| mode == BalloonMode::Auto && !it.is_disk)?;
        let unseen = "Ebb can reach a balloon only in cloud-hypervisor, and in a QEMU that this release's `ebb run` started with the plug-in";
        let cause = match &session.balloon.lock().latest {
            Some(balloon) => balloon.obstacle.clone()?,
            None => unseen.into(),
        };
        Some(Lack::new("ballooning", cause))
    }

    /// Orders what the policy wants of the balloon.
    pub fn steer_balloon(&self, mode: BalloonMode) {
        let (Some(session), Some(balloon)) = (self.session(), self.balloon()) else {
            return;
        };
        let size_pages = self.record.lock().size_bytes / PAGE;
        let pages = match mode == BalloonMode::Auto && balloon.is_present {
            true => self.pager().plan_balloon(&balloon, size_pages, now()),
            false => self.pager().give_up_balloon().then_some(0),
        };
        let Some(bytes) = pages.map(|pages| pages * PAGE) else {
            return;
        };
        let mut link = session.balloon.lock();
        let stands = link
            .order
            .is_some_and(|(last, at)| last == bytes && now() - at < RENEWAL);
        // A VMM that reads no orders lets the last one lapse.
        if !stands
            && session.channel.has_room()
            && session.channel.send(&Directive::Balloon(bytes)).is_ok()
        {
            link.order = Some((bytes, now()));
        }
    }
}
