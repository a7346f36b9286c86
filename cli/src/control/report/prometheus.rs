//! Reports in Prometheus's text format.

use super::{Member, Report, Requests, Traffic};

const STATES: [&str; 4] = ["clean", "dirty", "degraded", "failed"];

/// Beside the array's UUID.
type Labels = Vec<(&'static str, String)>;
type Samples = Vec<(Labels, f64)>;
/// Its name, its help, and its samples for one array.
type Metric = (&'static str, &'static str, Samples);

/// `unreachable` are the UUIDs or names of arrays of which nothing is known.
pub fn prometheus(reports: &[Report], unreachable: &[String]) -> String {
    let known = reports.iter().map(|it| {
        (
            &it.uuid,
            [
                it.array_metrics(),
                it.space_metrics(),
                it.traffic_metrics(),
                it.member_metrics(),
            ]
            .concat(),
        )
    });
    let unknown = unreachable
        .iter()
        .map(|uuid| (uuid, vec![served(false), states("failed")]));
    // All samples of a metric follow each other.
    let mut groups: Vec<(&str, Vec<String>)> = Vec::new();
    for (uuid, metrics) in known.chain(unknown) {
        for (name, help, samples) in metrics.into_iter().filter(|it| !it.2.is_empty()) {
            let index = groups
                .iter()
                .position(|it| it.0 == name)
                .unwrap_or_else(|| {
                    let kind = if name.ends_with("_total") {
                        "counter"
                    } else {
                        "gauge"
                    };
                    groups.push((
                        name,
                        vec![format!(
                            "# HELP shingle_{name} {help}.\n# TYPE shingle_{name} {kind}"
                        )],
                    ));
                    groups.len() - 1
                });
            for (labels, value) in samples {
                let labels = std::iter::once(("uuid", uuid.clone())).chain(labels);
                let labels: Vec<_> = labels
                    .map(|(label, text)| format!("{label}=\"{}\"", escape(&text)))
                    .collect();
                groups[index]
                    .1
                    .push(format!("shingle_{name}{{{}}} {value}", labels.join(",")));
            }
        }
    }
    groups
        .into_iter()
        .flat_map(|it| it.1)
        .collect::<Vec<_>>()
        .join("\n")
}

fn served(is_served: bool) -> Metric {
    (
        "array_served",
        "1 while a server offers the volume",
        flag(is_served),
    )
}

fn states(present: &str) -> Metric {
    let sample = |state: &str| (vec![("state", state.into())], f64::from(state == present));
    (
        "array_state",
        "1 for the state that the array is in",
        STATES.map(sample).into(),
    )
}

fn maybe(value: Option<f64>) -> Samples {
    Vec::from_iter(value.map(|value| (Vec::new(), value)))
}

fn count(value: impl Into<Option<u64>>) -> Samples {
    maybe(value.into().map(|it| it as f64))
}

fn flag(value: bool) -> Samples {
    count(u64::from(value))
}

#[rustfmt::skip]
impl Report {
    fn array_metrics(&self) -> Vec<Metric> {
        let info = vec![("scheme", self.scheme.clone()), ("name", self.name.clone().unwrap_or_default())];
        vec![
            ("array_info", "The array's scheme and name", vec![(info, 1.0)]),
            served(self.is_served()),
            states(&self.state),
            ("array_needs_attention", "1 if status has a next step", flag(!self.next_steps.is_empty())),
            ("array_repaired_blocks_total", "Blocks restored from parity or a copy", count(self.blocks_repaired)),
            ("array_hot_spares", "Hot spares that are waiting", count(self.hot_spares.len() as u64)),
            ("array_rebuild_progress_ratio", "How far the running rebuild has come", maybe(self.rebuild.map(|it| it.fraction))),
            ("array_scrub_progress_ratio", "How far the running scrub has come", maybe(self.scrub.map(|it| it.fraction))),
            ("array_reshape_progress_ratio", "How far the running move of data has come", maybe(self.reshape.map(|it| it.fraction))),
            ("array_lost_bytes", "How much of the volume is lost and not yet overwritten", count(self.lost_bytes())),
            ("array_lost_ranges", "In how many ranges that lies", count(self.lost_ranges.len() as u64)),
            ("array_last_scrub_timestamp_seconds", "When the last scrub finished", count(self.last_scrub.map(|it| it.finished))),
            ("array_last_scrub_unrepaired_errors", "What it could not repair", count(self.last_scrub.map(|it| it.errors_found.saturating_sub(it.errors_repaired)))),
        ]
    }

    fn space_metrics(&self) -> Vec<Metric> {
        vec![
            ("array_capacity_bytes", "The size of the volume", count(self.capacity_bytes)),
            ("array_used_bytes", "How much of the volume takes up space", count(self.used_bytes)),
            ("array_free_bytes", "Room that can be written without cleaning", count(self.free_bytes)),
            ("array_dead_bytes", "Room that cleaning can free", count(self.dead_bytes)),
            ("array_extents", "About how many pieces the data lies in", count(self.extents)),
            ("array_last_trim_timestamp_seconds", "When a client last trimmed", count(self.last_trim)),
            ("array_slowed_by_cleaning", "1 if writes have lately waited for cleaning", flag(self.slowed_by_cleaning)),
            ("array_user_written_bytes_total", "Written by clients", count(self.user_bytes_written)),
            ("array_member_written_bytes_total", "Sent to the drives", count(self.member_bytes_written)),
            ("array_write_amplification", "Bytes sent to the drives for each byte from clients", maybe(self.write_amplification)),
            ("array_recent_write_amplification", "The same within the last hour", maybe(self.recent_write_amplification)),
            ("array_collections_total", "Garbage collections", count(self.collections)),
        ]
    }

    fn traffic_metrics(&self) -> Vec<Metric> {
        let Some(activity) = &self.activity else { return Vec::new() };
        let volume = [(Vec::new(), activity.volume)];
        let members = self.members.iter().zip(&activity.members);
        let members: Vec<_> = members.filter_map(|(member, traffic)| Some((identity(member), (*traffic)?))).collect();
        let in_flight = |of: &[(Labels, Traffic)]| of.iter().map(|it| (it.0.clone(), it.1.in_flight as f64)).collect();
        let causes = activity.work_bytes.causes().map(|(cause, bytes)| (vec![("cause", cause.into())], bytes as f64));
        vec![
            ("array_requests_total", "Clients' requests that have ended", by_kind(&volume, |it| it.count as f64)),
            ("array_request_bytes_total", "What they asked for", by_kind(&volume, |it| it.bytes as f64)),
            ("array_request_seconds_total", "The sum of their times", by_kind(&volume, |it| it.seconds)),
            ("array_requests_in_flight", "Those that have not ended", in_flight(&volume)),
            ("array_drive_bytes_total", "What the drives have read and written, by what for", causes.into()),
            ("member_requests_total", "The drive's commands that have ended", by_kind(&members, |it| it.count as f64)),
            ("member_request_bytes_total", "What they asked for", by_kind(&members, |it| it.bytes as f64)),
            ("member_request_seconds_total", "The sum of their times", by_kind(&members, |it| it.seconds)),
            ("member_requests_in_flight", "Those that have not ended", in_flight(&members)),
        ]
    }

    fn member_metrics(&self) -> Vec<Metric> {
        let known = |value: fn(&Member) -> Option<f64>| {
            self.members.iter().filter_map(|member| Some((identity(member), value(member)?))).collect()
        };
        vec![
            ("member_predicted_failure", "1 if the drive predicts its own failure", known(|it| it.predicted_failure.map(f64::from))),
            ("member_temperature_celsius", "The drive's temperature", known(|it| it.temperature_c.map(f64::from))),
            ("member_grown_defects", "Blocks that the drive has replaced with spares", known(|it| Some(it.grown_defects? as f64))),
            ("member_ailing", "1 if the member piles up errors, has turned slow or warns of itself", known(|it| Some(it.ailing.is_some().into()))),
            ("member_active", "1 if the member holds all it should", known(|it| Some((it.state == "active").into()))),
            ("member_errors_total", "Unreadable blocks, checksum errors, timeouts, link errors and lost writes", known(|it| Some(it.errors as f64))),
        ]
    }
}

fn by_kind(of: &[(Labels, Traffic)], value: fn(Requests) -> f64) -> Samples {
    let samples = |(labels, traffic): &(Labels, Traffic)| {
        traffic
            .kinds()
            .map(|(kind, it)| ([&labels[..], &[("kind", kind.into())]].concat(), value(it)))
    };
    of.iter().flat_map(samples).collect()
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
        assert_eq!(prometheus(&[report], &[]).lines().last(), Some(line));
    }
}
