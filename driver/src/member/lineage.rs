//! Telling the members of one history from those of another, which counters alone cannot.
//!
//! Each round of superblocks draws a random token. Copies of an array that are written apart may
//! reach the same epoch, but not the same token. It follows the notes in the superblock's block,
//! where earlier releases leave zeros and never look. A token of 0 is unknown, and matches any.

use serde::{Deserialize, Serialize};

use super::MemberId;
use super::superblock::SlotRecord;

type Token = u32;
/// Those of the last few epochs, the present one first.
type Tokens = [Token; 4];

/// The parity lets few members be out at once, and the block has little room.
const MOST_DEPARTURES: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    tokens: Tokens,
    /// The members that are out, each with the tokens of the time when it went.
    departures: Vec<(MemberId, Tokens)>,
}

impl Lineage {
    /// Call whenever the epoch rises by one.
    pub fn advance(&mut self) {
        self.tokens.rotate_right(1);
        self.tokens[0] = (crate::base::random_id() as Token).max(1);
    }

    /// Notes which members have just gone out, and forgets those that are back or replaced.
    pub fn note_departures(&mut self, before: &[SlotRecord], now: &[SlotRecord]) {
        let is_out =
            |records: &[SlotRecord], id| records.iter().any(|it| it.id == id && it.state.is_out());
        let gone = now
            .iter()
            .filter(|it| it.state.is_out() && !is_out(before, it.id));
        self.departures.retain(|&(id, _)| is_out(now, id));
        self.departures
            .extend(gone.map(|record| (record.id, self.tokens)));
        self.departures.truncate(MOST_DEPARTURES);
    }

    /// Whether `other` is what this was so many epochs ago. `None` if that is not known.
    pub fn descends_from(&self, other: &Self, epochs: u64) -> Option<bool> {
        let pair = [*self.tokens.get(epochs as usize)?, other.tokens[0]];
        (!pair.contains(&0)).then(|| pair[0] == pair[1])
    }

    fn departure(&self, id: MemberId) -> Option<&Tokens> {
        let found = self.departures.iter().find(|(other, _)| *other == id);
        found.map(|(_, tokens)| tokens)
    }

    /// Whether the drive of a member that is away may have been written in another history since.
    /// One round of its own does not count, since data follows only the second.
    pub fn has_strayed(&self, record: &SlotRecord, own: &Self) -> bool {
        let departure = self.departure(record.id);
        let Some(known) = departure.or((!record.state.is_out()).then_some(&self.tokens)) else {
            return false;
        };
        // A return that was cut short has given it a later superblock of this history.
        let was_returning = departure.is_some() && own.departure(record.id) == departure;
        let is_known = |token: &Token| *token == 0 || known.contains(token);
        !was_returning && !own.tokens[..2].iter().any(is_known)
    }
}
