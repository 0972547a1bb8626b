//! What a step finds, and how that is printed.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use serde_json::json;
use tokio::time::timeout;

use super::{Failure, list};

/// Each query has a limit of its own. This one is for a long chain of slow ones.
const STEP_LIMIT: Duration = Duration::from_secs(30);

/// A finding and what later steps build on, or a finding that leaves them nothing.
pub(super) type StepOutcome<T = ()> = Result<(Finding, T), Finding>;

/// What a step left for later ones, or the name of the step that left nothing.
pub(super) type EarlierStep<T> = Result<T, &'static str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum StepResult {
    Ok,
    Warning,
    Failed,
    Skipped,
}

#[derive(Debug)]
pub(super) struct Finding {
    verdict: StepResult,
    detail: String,
    remedy: Option<String>,
}

pub(super) struct DoctorReport {
    json: bool,
    failed: Vec<&'static str>,
    written: io::Result<()>,
}

impl Finding {
    pub fn ok(detail: impl Display) -> Self {
        Self { verdict: StepResult::Ok, detail: detail.to_string(), remedy: None }
    }

    pub fn skipped(why: impl Display) -> Self {
        Self { verdict: StepResult::Skipped, ..Self::ok(why) }
    }

    pub fn warning(cause: impl Display, remedy: impl Display) -> Self {
        Self { verdict: StepResult::Warning, ..Self::failed(cause, remedy) }
    }

    pub fn failed(cause: impl Display, remedy: impl Display) -> Self {
        Self { verdict: StepResult::Failed, detail: cause.to_string(), remedy: Some(remedy.to_string()) }
    }

    /// One finding for several servers. Clients get by while one of them works, so the others are only warnings.
    pub fn of_servers(findings: Vec<Self>) -> Self {
        let is_any_usable = findings.iter().any(|it| !it.is_failure());
        let (sound, amiss): (Vec<_>, Vec<_>) = findings.into_iter().partition(|it| it.verdict == StepResult::Ok);
        match amiss.into_iter().min_by_key(|it| !it.is_failure()) {
            Some(worst) if is_any_usable => worst.tolerated(),
            Some(worst) => worst,
            None => Self::ok(list(sound.iter().map(|it| &it.detail))),
        }
    }

    pub fn tolerated(self) -> Self {
        if self.is_failure() { Self { verdict: StepResult::Warning, ..self } } else { self }
    }

    pub fn is_failure(&self) -> bool {
        self.verdict == StepResult::Failed
    }

    /// Passes `value` on to later steps, unless this is a failure.
    pub fn with<T>(self, value: T) -> StepOutcome<T> {
        if self.is_failure() { Err(self) } else { Ok((self, value)) }
    }
}

impl DoctorReport {
    pub fn new(json: bool) -> Self {
        Self { json, failed: Vec::new(), written: Ok(()) }
    }

    /// Runs `check` if it has ground to stand on, and prints what it finds.
    pub async fn sole_step<G, T>(
        &mut self,
        step: &'static str,
        ground: EarlierStep<G>,
        check: impl AsyncFnOnce(G) -> StepOutcome<T>,
    ) -> EarlierStep<T> {
        let (finding, left) = match ground {
            Err(cause) => (Finding::skipped(format!("see {cause}")), Err(cause)),
            Ok(ground) => match timeout(STEP_LIMIT, check(ground)).await {
                Ok(Ok((finding, value))) => (finding, Ok(value)),
                Ok(Err(finding)) => (finding, Err(step)),
                Err(_) => {
                    let cause = format!("it was not over after {} s", STEP_LIMIT.as_secs());
                    (Finding::failed(cause, "Look for packet loss, or a server that is overloaded."), Err(step))
                }
            },
        };
        self.failed.extend(finding.is_failure().then_some(step));
        if self.written.is_ok() {
            self.written = self.print(step, finding);
        }
        left
    }

    /// The same for ground that other steps stand on too.
    pub async fn step<G, T>(
        &mut self,
        step: &'static str,
        ground: &EarlierStep<G>,
        check: impl AsyncFnOnce(&G) -> StepOutcome<T>,
    ) -> EarlierStep<T> {
        self.sole_step(step, ground.as_ref().map_err(|&cause| cause), check).await
    }

    /// A failure counts even if nobody read of it.
    pub fn finish(self) -> Result<(), Failure> {
        if self.failed.is_empty() {
            return Ok(self.written?);
        }
        Err(Failure::Other(format!("failed at {}", list(self.failed))))
    }

    fn print(&self, step: &str, Finding { verdict, detail, remedy }: Finding) -> io::Result<()> {
        let result = match verdict {
            StepResult::Ok => "ok",
            StepResult::Warning => "warning",
            StepResult::Failed => "failed",
            StepResult::Skipped => "skipped",
        };
        let mut out = io::stdout();
        if self.json {
            return writeln!(out, "{}", json!({ "step": step, "result": result, "detail": detail, "remedy": remedy }));
        }
        writeln!(out, "{result:9}{step:14}{detail}")?;
        remedy.iter().flat_map(|it| it.lines()).try_for_each(|line| writeln!(out, "{:23}{line}", ""))
    }
}
