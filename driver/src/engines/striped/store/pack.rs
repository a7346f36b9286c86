//! How `ft-pack` makes room in the upper level of its FT-buffer.
//!
//! Copying a block inside the buffer costs one block, and sending it home a whole band. So it
//! rewrites only the home bands that are most worth it, and packs what is left in a lower band into
//! a new one. That goes to a spare zone, since the old one is its blocks' only copy until a commit.

use super::Writer;
use super::state::Record;
use crate::base::stats::{Event, Purpose};
use crate::member::Fault;

impl Writer<'_> {
    pub(super) fn pack(&mut self) -> Result<(), Fault> {
        let (upper, lower_band) = self.state.buffer.shape();
        if let Some((home, _)) =
            (self.state.buffer.fullest_upper()).filter(|(_, blocks)| 2 * blocks >= lower_band)
        {
            return self.send_home(home).map(drop);
        }
        let mut freed = 0;
        let band = loop {
            let (band, live) = self.state.buffer.emptiest_lower_band();
            match self.state.buffer.fullest_lower() {
                Some(home) if 2 * live > lower_band => freed += self.send_home(home)?,
                _ => break band,
            }
        };
        if 8 * freed >= upper {
            return Ok(());
        }
        self.refill(band)
    }

    /// Rewrites a home band with all its buffered blocks, and counts those of the upper level.
    fn send_home(&mut self, home: u64) -> Result<usize, Fault> {
        let mut entries = self.state.buffer.of_band(home, false);
        let upper = entries.len();
        entries.extend(self.state.buffer.of_band(home, true));
        entries.sort_unstable();
        self.member.counters.count(Event::Collection, 1);
        self.rewrite(home, &entries)?;
        Ok(upper)
    }

    /// Writes a lower band anew: its survivors, and then the upper blocks that were written
    /// longest ago.
    fn refill(&mut self, band: usize) -> Result<(), Fault> {
        // Survivors keep their order, so each moves to a slot that is empty by then.
        let mut entries: Vec<_> = self.state.buffer.in_lower_band(band).collect();
        let (_, lower_band) = self.state.buffer.shape();
        entries.extend(self.state.buffer.coldest(lower_band - entries.len()));
        let data = self.read_entries(&entries)?;
        let zone = self.take_zone(self.state.buffer_zone(band as u64))?;
        self.member.append(zone, 0, &data, Purpose::Gc)?;
        let number = self.state.lower_number(band);
        let moved = Record::Home {
            bands: number..number + 1,
            zone,
            blocks: entries.len() as u64,
        };
        self.record_all([moved].into_iter().chain(self.lowered(band, &entries)));
        self.member.counters.count(Event::FtCollection, 1);
        Ok(())
    }
}
