//! The tasks that must last as long as the daemon. Half a daemon is worse than none, so the end of one stops it.

use std::fmt::Debug;

use tokio::runtime::Handle;
use tokio::task::{AbortHandle, JoinSet};

use super::ServeError;

/// Dropping this ends its tasks.
#[derive(Default)]
pub(super) struct Tasks(JoinSet<String>);

impl Tasks {
    /// Starts `task`, which an error will call `name`. Only an abort by the handle may end it.
    pub fn spawn(
        &mut self,
        runtime: &Handle,
        name: &'static str,
        task: impl Future<Output: Debug> + Send + 'static,
    ) -> AbortHandle {
        self.0.spawn_on(async move { format!("{name} has ended with {:?}", task.await) }, runtime)
    }

    /// Waits until one ends.
    pub async fn failure(&mut self) -> ServeError {
        while let Some(end) = self.0.join_next().await {
            if !end.as_ref().is_err_and(|error| error.is_cancelled()) {
                return ServeError::lost(end.unwrap_or_else(|error| error.to_string()));
            }
        }
        std::future::pending().await
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::task::yield_now;

    use super::*;

    #[tokio::test]
    async fn a_task_that_ends_is_a_failure_and_one_that_is_aborted_is_not() {
        let (mut tasks, runtime) = (Tasks::default(), Handle::current());
        tasks.spawn(&runtime, "the clock", pending::<()>());
        let unwanted = tasks.spawn(&runtime, "a reader", pending::<()>());
        unwanted.abort();
        while !unwanted.is_finished() {
            yield_now().await;
        }
        tasks.spawn(&runtime, "a listener", async { "no socket" });
        assert!(tasks.failure().await.to_string().starts_with("a listener has ended with \"no socket\""));
    }
}
