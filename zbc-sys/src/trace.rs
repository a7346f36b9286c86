//! Logs each command with its bytes, outcome and time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{Command, Data, Reply, Sense, Transport, TransportError};

/// Makes `transport` log its commands, if the log takes records of the level `Trace` now.
/// A [`crate::Drive`] does this by itself.
pub fn traced(transport: Arc<dyn Transport>) -> Arc<dyn Transport> {
    if log::log_enabled!(log::Level::Trace) {
        Arc::new(Traced(transport))
    } else {
        transport
    }
}

struct Traced(Arc<dyn Transport>);

impl Transport for Traced {
    fn execute(&self, cdb: &[u8], data: Data<'_>) -> Result<Reply, TransportError> {
        let direction = match data {
            Data::None => None,
            Data::In(_) | Data::ElidedIn(_) => Some("in"),
            Data::Out(_) | Data::ElidedOut(_) => Some("out"),
        };
        let start = Instant::now();
        let outcome = self.0.execute(cdb, data);
        let milliseconds = start.elapsed().as_secs_f64() * 1000.0;
        let answer = match &outcome {
            Ok(reply) => describe(reply, direction),
            Err(error) => error.to_string(),
        };
        let bytes: Vec<_> = cdb.iter().map(|byte| format!("{byte:02x}")).collect();
        log::trace!(
            "{}: {} [{}]: {answer}, {milliseconds:.3} ms",
            self.name(),
            Command::of(cdb),
            bytes.join(" ")
        );
        outcome
    }

    fn max_transfer(&self) -> usize {
        self.0.max_transfer()
    }

    fn timeout(&self) -> Duration {
        self.0.timeout()
    }

    fn name(&self) -> String {
        self.0.name()
    }
}

fn describe(reply: &Reply, direction: Option<&str>) -> String {
    let sense = (!reply.sense.is_empty()).then(|| Sense::parse(reply.sense.clone()).to_string());
    let moved = direction.map(|direction| format!("{} bytes {direction}", reply.transferred));
    let parts = [Some(reply.status.to_string()), sense, moved];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
