//! The host's few threads that look after stored records: every VM's, and every shared store's.

mod allowances;
mod jobs;
mod scheduler;

pub use self::jobs::Enrolment;
pub use self::scheduler::Scheduler;
