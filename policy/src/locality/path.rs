//! The two orders that a stream can follow.

use super::journal::Journal;
use crate::Page;

/// An order of pages. Positions along it grow in the direction that the guest goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Path {
    /// Every `step`th page from `origin`, which has position zero.
    Stride { origin: Page, step: i64 },
    /// The order in which the guest wanted its pages before.
    Journal,
}

impl Path {
    /// Where `page` lies on the path, if it does.
    pub fn position(self, page: Page, journal: &Journal) -> Option<i64> {
        match self {
            Self::Stride { origin, step } => {
                let distance = i64::from(page.0) - i64::from(origin.0);
                (distance % step == 0).then(|| distance / step)
            }
            Self::Journal => journal.position(page),
        }
    }

    /// What follows `page`, which lies at `position`.
    pub fn after(self, (position, page): (i64, Page), journal: &Journal) -> Option<(i64, Page)> {
        match self {
            Self::Stride { .. } => Some((position + 1, self.stride_page(position + 1)?)),
            Self::Journal => journal.after(page),
        }
    }

    /// The page at `position`, if the path is a stride.
    pub fn stride_page(self, position: i64) -> Option<Page> {
        let Self::Stride { origin, step } = self else {
            return None;
        };
        u32::try_from(i64::from(origin.0) + position * step)
            .ok()
            .map(Page)
    }
}
