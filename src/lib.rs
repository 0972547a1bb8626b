//! linkzone.
