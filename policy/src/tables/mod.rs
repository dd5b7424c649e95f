//! Tables by page.

pub mod bitmap;
pub mod frames;
pub mod page_table;
