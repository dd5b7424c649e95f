//! What VMs need and cost, a host that is full, and asking a guest for its cache.

mod advice;
mod balloon;
mod full_host;
mod totals;
