//! One VM: what the daemon keeps of it whether or not its plug-in is connected.

pub mod books;
mod files;
mod heat;
pub mod ledger;
pub mod memory;
pub mod mirror;
pub mod region;
pub mod replicas;
mod report;
pub mod session;

use std::io;
use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use ebb_policy::replacement::{Arrival, Replacement};
use ebb_policy::{Page, PageRange, VmId};
use ebb_protocol::VmName;
use parking_lot::Mutex;

use self::books::Books;
use self::ledger::{Ledger, Unusable};
use self::session::Session;
use crate::access::Peer;
use crate::config::Config;
use crate::error::{At, Error};
use crate::sabotage::crash_point;
use crate::state::page_map::{MAX_PAGES, PageMap};
use crate::state::{VmDir, VmRecord};
use crate::sys::clock::now;
use crate::sys::process::{Process, ProcessId};
use crate::tiers::Tiers;
use crate::tiers::pool::Pool;

pub struct Vm {
    pub dir: VmDir,
    pub process: Process,
    pub books: Mutex<Books>,
    pub pool: Pool,
    pub tiers: Arc<Tiers>,
    pub config: Arc<Config>,
    /// Guest RAM that the front end has seen and cannot have paged.
    pub unpaged_bytes: AtomicU64,
    record: Mutex<VmRecord>,
    /// False once its folder has been removed for good. Held while the folder is mended.
    has_files: Mutex<bool>,
    /// Alive for as long as any thread may work on the pages. `None` once none ever may again.
    session: Mutex<Option<Weak<Session>>>,
}

impl Vm {
    /// Opens a VM's folder, which may be new.
    pub fn open(
        dir: VmDir,
        record: VmRecord,
        process: Process,
        tiers: &Arc<Tiers>,
        config: &Arc<Config>,
    ) -> Result<Self, Unusable> {
        let map = PageMap::open(dir.open_map()?).at("read the page map in", &dir.path)?;
        let (ledger, slots) = Ledger::open(dir.id, map, config.tuning.packing, Arc::clone(tiers))?;
        let pool = Pool::new(dir.open_pool()?, Arc::clone(tiers));
        pool.release_all_but(slots)
            .at("tidy the pool in", &dir.path)?;
        let mut books = Books::new(ledger, &config.tuning);
        books.holds.operator = record.held;
        let vm = Self {
            dir,
            process,
            books: Mutex::new(books),
            pool,
            tiers: Arc::clone(tiers),
            config: Arc::clone(config),
            unpaged_bytes: AtomicU64::new(0),
            record: Mutex::new(record),
            has_files: Mutex::new(true),
            session: Mutex::new(Some(Weak::new())),
        };
        vm.follow_rules(config);
        Ok(vm)
    }

    pub fn follow_rules(&self, config: &Config) {
        let mut record = self.record.lock();
        let owner = Peer {
            uid: record.uid,
            pid: record.process.pid,
        };
        let name = record.wanted_name.as_ref().unwrap_or(&record.name);
        record.ruled = config.rules.qos_for(name, owner.has_priority(config));
    }

    pub fn id(&self) -> VmId {
        self.dir.id
    }

    pub fn record(&self) -> VmRecord {
        self.record.lock().clone()
    }

    pub fn name(&self) -> VmName {
        self.record.lock().name.clone()
    }

    pub fn wanted_name(&self) -> Option<VmName> {
        self.record.lock().wanted_name.clone()
    }

    /// Changes the record, unless the change cannot be saved.
    pub fn edit_record(&self, edit: impl FnOnce(&mut VmRecord)) -> Result<(), Error> {
        let mut record = self.record.lock();
        let mut edited = record.clone();
        edit(&mut edited);
        self.dir.save(&edited)?;
        *record = edited;
        Ok(())
    }

    /// Notes the size of its memory, which shares in its QoS refer to.
    pub fn resize(&self, size_bytes: u64) {
        // The saved size matters only until the plug-in reconnects, so it is not saved for its own sake.
        self.record.lock().size_bytes = size_bytes;
    }

    pub fn living_helpers(&self) -> Vec<ProcessId> {
        let mut helpers = self.record.lock().helpers.clone();
        helpers.retain(ProcessId::may_be_alive);
        helpers
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        self.session.lock().as_ref()?.upgrade()
    }

    /// Makes `session` the one that works on the pages, unless there is one. Returns whether it did.
    pub fn claim(&self, session: &Arc<Session>) -> bool {
        let mut current = self.session.lock();
        let is_free = current.as_ref().is_some_and(|it| it.strong_count() == 0);
        if is_free {
            *current = Some(Arc::downgrade(session));
        }
        is_free
    }

    /// Bars all later sessions, unless there is one other than `finished`. Returns whether it did.
    pub fn retire(&self, finished: Option<&Session>) -> bool {
        let is_over = |session: &mut Weak<Session>| {
            session.strong_count() == 0 || finished.is_some_and(|it| ptr::eq(it, session.as_ptr()))
        };
        self.session.lock().take_if(is_over).is_some()
    }

    /// Brings the books in line with the memfds, and wakes every thread that an earlier session left
    /// waiting. The session's threads must not run yet.
    pub fn adopt(&self, session: &Session) -> io::Result<()> {
        let everything = PageRange::new(Page(0), MAX_PAGES);
        let (layout, present) = (session.memory.layout(), session.memory.present(everything)?);
        let (mut books, now) = (self.books.lock(), now());
        books.ledger.adopt(&present, |page| {
            layout.iter().any(|region| region.contains(page))
        });
        books.replacement = Replacement::new(self.config.tuning.replacement);
        for page in present.into_iter().flat_map(PageRange::pages) {
            books
                .replacement
                .admit(page, Arrival::FirstTouch, false, now);
        }
        books.punch_waiters.clear();
        (books.store_trouble, books.load_trouble) = (None, None);
        (books.oldest_wait, books.vmm_waits_since) = (None, None);
        drop(books);
        crash_point!("restart-adopted");
        session.check_helpers();
        session.memory.unprotect(everything)
    }

    /// Has its threads look at the books again.
    pub fn stir(&self) {
        if let Some(session) = self.session() {
            session.stir();
        }
    }
}
