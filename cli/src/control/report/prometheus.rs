//! The report in Prometheus's text format.

use super::{Member, Report};

const STATES: [&str; 4] = ["clean", "dirty", "degraded", "failed"];

/// Labels beside the array's UUID, and a value.
type Sample = (Vec<(&'static str, String)>, f64);

impl Report {
    #[rustfmt::skip]
    pub fn prometheus(&self) -> String {
        let one = |value: u64| vec![(Vec::new(), value as f64)];
        let maybe = |value: Option<f64>| value.map(|value| (Vec::new(), value)).into_iter().collect();
        let each = |value: fn(&Member) -> f64| {
            self.members.iter().map(|member| (identity(member), value(member))).collect()
        };
        let known = |value: fn(&Member) -> Option<f64>| {
            self.members.iter().filter_map(|member| Some((identity(member), value(member)?))).collect()
        };
        let state = |state: &str| (vec![("state", state.into())], f64::from(state == self.state));
        let metrics: [(&str, &str, Vec<Sample>); 23] = [
            ("array_info", "The array's scheme", vec![(vec![("scheme", self.scheme.clone())], 1.0)]),
            ("array_state", "1 for the state that the array is in", STATES.map(state).into()),
            ("array_capacity_bytes", "The size of the volume", one(self.capacity_bytes)),
            ("array_used_bytes", "How much of the volume takes up space", maybe(self.used_bytes.map(|used| used as f64))),
            ("array_user_written_bytes_total", "Written by clients", one(self.user_bytes_written)),
            ("array_member_written_bytes_total", "Sent to the drives", one(self.member_bytes_written)),
            ("array_write_amplification", "Bytes sent to the drives for each byte from clients", maybe(self.write_amplification)),
            ("array_collections_total", "Garbage collections", one(self.collections)),
            ("array_repaired_blocks_total", "Blocks restored from parity or a copy", one(self.blocks_repaired)),
            ("array_hot_spares", "Hot spares that are waiting", one(self.hot_spares.len() as u64)),
            ("array_rebuild_progress_ratio", "How far the running rebuild has come", maybe(self.rebuild.map(|it| it.fraction))),
            ("array_scrub_progress_ratio", "How far the running scrub has come", maybe(self.scrub.map(|it| it.fraction))),
            ("array_reshape_progress_ratio", "How far the running move of data has come", maybe(self.reshape.map(|it| it.fraction))),
            ("array_lost_bytes", "How much of the volume is lost and not yet overwritten", one(self.lost_bytes())),
            ("array_lost_ranges", "In how many ranges that lies", one(self.lost_ranges.len() as u64)),
            ("array_last_scrub_timestamp_seconds", "When the last scrub finished", maybe(self.last_scrub.map(|it| it.finished as f64))),
            ("array_last_scrub_unrepaired_errors", "What it could not repair", maybe(self.last_scrub.map(|it| it.errors_found.saturating_sub(it.errors_repaired) as f64))),
            ("member_predicted_failure", "1 if the drive predicts its own failure", known(|member| member.predicted_failure.map(f64::from))),
            ("member_temperature_celsius", "The drive's temperature", known(|member| member.temperature_c.map(f64::from))),
            ("member_grown_defects", "Blocks that the drive has replaced with spares", known(|member| member.grown_defects.map(|it| it as f64))),
            ("member_ailing", "1 if the member piles up errors, has turned slow or warns of itself", each(|member| f64::from(member.ailing.is_some()))),
            ("member_active", "1 if the member holds all it should", each(|member| f64::from(member.state == "active"))),
            ("member_errors_total", "Unreadable blocks, checksum errors, timeouts, link errors and lost writes", each(|member| member.errors as f64)),
        ];
        let present = metrics.into_iter().filter(|(_, _, samples)| !samples.is_empty());
        let lines = present.flat_map(|(name, help, samples)| self.metric(name, help, samples));
        lines.collect::<Vec<_>>().join("\n")
    }

    fn metric(&self, name: &str, help: &str, samples: Vec<Sample>) -> Vec<String> {
        let counts = name.ends_with("_total");
        let kind = if counts { "counter" } else { "gauge" };
        let mut lines = vec![
            format!("# HELP shingle_{name} {help}."),
            format!("# TYPE shingle_{name} {kind}"),
        ];
        for (labels, value) in samples {
            let labels: Vec<_> = std::iter::once(("uuid", self.uuid.clone()))
                .chain(labels)
                .map(|(label, text)| format!("{label}=\"{}\"", escape(&text)))
                .collect();
            lines.push(format!("shingle_{name}{{{}}} {value}", labels.join(",")));
        }
        lines
    }
}

fn identity(member: &Member) -> Vec<(&'static str, String)> {
    vec![
        ("slot", member.slot.to_string()),
        ("serial", member.serial.clone().unwrap_or_default()),
    ]
}

fn escape(text: &str) -> String {
    text.replace('\\', r"\\")
        .replace('"', r#"\""#)
        .replace('\n', r"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_serial_number_cannot_forge_a_sample() {
        let member = Member {
            serial: Some("a\"} 1\nb\\".into()),
            errors: 3,
            ..Member::default()
        };
        let report = Report {
            members: vec![member],
            ..Report::default()
        };
        let line = r#"shingle_member_errors_total{uuid="",slot="0",serial="a\"} 1\nb\\"} 3"#;
        assert_eq!(report.prometheus().lines().last(), Some(line));
    }
}
