//! Builds the guests that Ebb is tested and demonstrated on.
