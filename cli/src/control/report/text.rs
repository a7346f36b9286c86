//! The report as people read it.

use std::fmt::{self, Display, Formatter};
use std::time::{Duration, UNIX_EPOCH};

use super::{LastScrub, Member, Report, Reshaping};
use crate::size::format_size;

/// Lost ranges that are printed as text.
const LISTED_RANGES: usize = 20;

impl Display for Report {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, value: &dyn Display| writeln!(out, "{label:<9}{value}");
        line("Array", &self.uuid)?;
        self.name.iter().try_for_each(|name| line("Name", name))?;
        let format = self.format.map(|format| format!(", format {format}"));
        line(
            "Scheme",
            &format!(
                "{}, parity {}{}",
                self.scheme,
                self.parity,
                format.unwrap_or_default()
            ),
        )?;
        let access = if self.read_only { " read-only" } else { "" };
        let owner = self
            .pid
            .map(|pid| format!(", open{access} in process {pid}"));
        let asleep = if self.asleep { ", asleep" } else { "" };
        line(
            "State",
            &(self.condition() + asleep + &owner.unwrap_or_default()),
        )?;
        self.usage()
            .iter()
            .try_for_each(|(label, text)| line(label, text))?;
        if let Some(work) = self.defragmentation {
            let [spent, budget, waiting] =
                [work.spent_bytes, work.budget_bytes, work.waiting_bytes].map(format_size);
            line(
                "Defrag",
                &format!("{spent} of today's {budget}, {waiting} waiting"),
            )?;
        }
        if let Some(change) = &self.reshaping {
            line("Change", change)?;
        }
        for (label, progress) in [
            ("Moving", self.reshape),
            ("Rebuild", self.rebuild),
            ("Scrub", self.scrub),
        ] {
            progress.map_or(Ok(()), |progress| line(label, &progress))?;
        }
        if let (None, Some(fraction)) = (self.scrub, self.scrub_paused_at) {
            let percent = fraction * 100.0;
            line(
                "Scrub",
                &format!("stopped at {percent:.1}%, where the next one goes on"),
            )?;
        }
        if let Some(scrub) = &self.last_scrub {
            line("Scrubbed", scrub)?;
        }
        for range in self.lost_ranges.iter().take(LISTED_RANGES) {
            line(
                "Lost",
                &format!("{} bytes at byte {}", range.length, range.offset),
            )?;
        }
        if let Some(more @ 1..) = self.lost_ranges.len().checked_sub(LISTED_RANGES) {
            line("Lost", &format!("{more} more ranges, which --json lists"))?;
        }
        for spare in &self.hot_spares {
            line("Spare", spare)?;
        }
        for client in &self.clients {
            line("Client", client)?;
        }
        writeln!(out)?;
        self.member_table(out)?;
        writeln!(out)?;
        for drive in &self.rejected {
            writeln!(out, "Not used: {}: {}.", drive.path, drive.reason)?;
        }
        for note in &self.notes {
            writeln!(out, "{note}")?;
        }
        if self.next_steps.is_empty() {
            return write!(out, "Nothing needs doing.");
        }
        write!(out, "{}", self.next_steps.join("\n"))
    }
}

impl Display for Reshaping {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let (size, parity) = (format_size(self.capacity_bytes), self.parity);
        match (self.leaving, &self.replacement) {
            _ if self.turning_back => write!(
                out,
                "back to the earlier drives, with {size} and a parity of {parity}"
            ),
            (Some(slot), Some(drive)) => write!(out, "{drive} is replacing member {slot}"),
            (Some(slot), None) => write!(out, "member {slot} is to leave"),
            (None, _) => write!(
                out,
                "to {size} with a parity of {parity}, once the data has moved"
            ),
        }?;
        match self.waits_for {
            _ if self.paused => write!(out, " (paused)"),
            Some(slot) => write!(out, " (waiting for member {slot})"),
            None => Ok(()),
        }
    }
}

impl Display for LastScrub {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let date = date(self.finished);
        let (found, repaired) = (self.errors_found, self.errors_repaired);
        write!(out, "{date}, {found} errors found, {repaired} repaired")
    }
}

fn date(seconds: u64) -> impl Display {
    /// The end of the year 9999, after which no date can be printed.
    const LATEST: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(LATEST)))
}

/// The member's number, with its drive and serial number as far as they are known.
impl Display for Member {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let serial = self.serial.as_ref().filter(|serial| !serial.is_empty());
        let serial = serial.map(|serial| format!("serial {serial}"));
        let names: Vec<_> = self.path.clone().into_iter().chain(serial).collect();
        match names.join(", ").as_str() {
            "" => write!(out, "member {}", self.slot),
            names => write!(out, "member {} ({names})", self.slot),
        }
    }
}

impl Report {
    /// One line for a list of arrays.
    pub fn summary(&self) -> String {
        let name = self
            .name
            .as_ref()
            .map(|it| format!("  {it}"))
            .unwrap_or_default();
        let served = if self.is_served() {
            "served"
        } else {
            "not served"
        };
        let attention = if self.next_steps.is_empty() {
            ""
        } else {
            ", needs attention"
        };
        format!(
            "{}{name}  {}  {}  {}, {served}{attention}",
            self.uuid,
            self.scheme,
            self.size(),
            self.condition()
        )
    }

    fn size(&self) -> String {
        let used = self
            .used_bytes
            .map(|used| format!(", {} used", format_size(used)));
        format_size(self.capacity_bytes) + &used.unwrap_or_default()
    }

    /// The lines on space and writes, with their labels.
    fn usage(&self) -> Vec<(&'static str, String)> {
        let mut lines = vec![("Space", self.size())];
        if let Some((free, dead)) = self.free_bytes.zip(self.dead_bytes) {
            let (free, dead) = (format_size(free), format_size(dead));
            lines.push((
                "Room",
                format!("{free} free, and {dead} dead that cleaning can free"),
            ));
        }
        if let Some((used @ 1.., extents @ 1..)) = self.used_bytes.zip(self.extents) {
            lines.push((
                "Extents",
                format!(
                    "about {extents}, of {} on average",
                    format_size(used / extents)
                ),
            ));
        }
        if let Some(amplification) = self.write_amplification {
            let user = format_size(self.user_bytes_written);
            let recent = self
                .recent_write_amplification
                .map(|it| format!(", {it:.2} in the last hour"));
            let recent = recent.unwrap_or_default();
            lines.push((
                "Written",
                format!("{user} by clients, write amplification {amplification:.2}{recent}"),
            ));
            lines.push((
                "Trimmed",
                self.last_trim
                    .map_or("no record".into(), |it| date(it).to_string()),
            ));
        }
        lines
    }

    fn member_table(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let head = ["Member", "State", "Errors", "Serial", "Drive"].map(String::from);
        let rows: Vec<_> = std::iter::once(head)
            .chain(self.members.iter().map(cells))
            .collect();
        for row in &rows {
            let mut text = Vec::new();
            for (column, cell) in row.iter().enumerate() {
                let width = rows.iter().map(|row| row[column].chars().count()).max();
                text.push(format!("{cell:<0$}", width.unwrap_or(0)));
            }
            writeln!(out, "{}", text.join("  ").trim_end())?;
        }
        Ok(())
    }
}

fn cells(member: &Member) -> [String; 5] {
    let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".into());
    let role = if member.cache { " (cache)" } else { "" };
    let rebuilt = member.rebuilt.map(|part| format!(" {:.0}%", part * 100.0));
    let trouble = member.failure.as_ref().or(member.ailing.as_ref());
    let trouble = trouble.map(|cause| format!(" ({cause})"));
    let disk = member
        .disk
        .iter()
        .filter(|&it| Some(it) != member.path.as_ref());
    let facts = disk.chain(&member.model).chain(&member.bay);
    let drive = facts.fold(or_dash(&member.path), |text, fact| text + ", " + fact);
    [
        format!("{}{role}", member.slot),
        member.state.clone() + &rebuilt.unwrap_or_default(),
        member.errors.to_string(),
        or_dash(&member.serial),
        drive + &trouble.unwrap_or_default(),
    ]
}
