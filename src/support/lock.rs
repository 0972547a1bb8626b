//! Locks that ignore poisoning.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For state that a panic cannot leave spoiled: it is whole after every statement, or a panic ends the process.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
