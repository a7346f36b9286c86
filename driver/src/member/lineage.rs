//! Telling the members of one history from those of another, which counters alone cannot.
//!
//! Each round of superblocks draws a random token, and so does each root of a log. Copies of an
//! array that are written apart may reach the same epoch or generation, but not the same token. The
//! first releases left zeros in its place. A token of 0 is therefore unknown, and matches any.

use serde::{Deserialize, Serialize};

use super::MemberId;
use super::superblock::SlotRecord;
use crate::base::frame::FOURTH_VERSION;

type Token = u64;
/// Those of the last few rounds, the present one first.
type Tokens = [Token; 4];

/// The parity lets few members be out at once, and the block has little room.
const MOST_DEPARTURES: usize = 3;
/// An array's ancestry has this many epochs, divided by its members. A narrow array has the room,
/// and needs them most, since a few old drives are enough to open it.
const ANCESTRY_EPOCHS: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    tokens: Tokens,
    /// The members that are out, each with the tokens of the time when it went.
    departures: Vec<(MemberId, Tokens)>,
}

impl Lineage {
    /// Call whenever the counter rises by one. Readers of earlier formats take only 32 bits.
    pub fn advance(&mut self, version: u32) {
        let shift = if version < FOURTH_VERSION { 32 } else { 0 };
        self.tokens.rotate_right(1);
        self.tokens[0] = (crate::base::random_id() >> shift).max(1);
    }

    /// Forgets the members that are not out any more, and notes those that have just gone.
    pub fn note_departures(
        &mut self,
        is_out: impl Fn(MemberId) -> bool,
        gone: impl Iterator<Item = MemberId>,
    ) {
        self.departures.retain(|&(id, _)| is_out(id));
        self.departures.extend(gone.map(|id| (id, self.tokens)));
        self.departures.truncate(MOST_DEPARTURES);
    }

    /// Whether `other` is what this was so many rounds ago. `None` if that is not known.
    pub fn descends_from(&self, other: &Self, rounds: u64) -> Option<bool> {
        let pair = [*self.tokens.get(rounds as usize)?, other.tokens[0]];
        (!pair.contains(&0)).then(|| pair[0] == pair[1])
    }

    pub fn departure(&self, id: MemberId) -> Option<&Tokens> {
        let found = self.departures.iter().find(|(other, _)| *other == id);
        found.map(|(_, tokens)| tokens)
    }

    /// How many rounds a returning member has had that this history has not. `None` if more than one.
    pub fn rounds_apart(&self, id: MemberId, own: &Self) -> Option<usize> {
        let known = self.departure(id).unwrap_or(&self.tokens);
        own.tokens[..2]
            .iter()
            .position(|token| *token == 0 || known.contains(token))
    }

    /// Whether the drive of a member that is away may have been written in another history since.
    /// One round of its own does not count, since data follows only the second.
    pub fn has_strayed(&self, record: &SlotRecord, own: &Self) -> bool {
        let departure = self.departure(record.id);
        // A return that was cut short has given it a later superblock of this history.
        let was_returning = departure.is_some() && own.departure(record.id) == departure;
        let is_known = departure.is_some() || !record.state.is_out();
        is_known && !was_returning && self.rounds_apart(record.id, own).is_none()
    }
}

/// The low halves of the tokens of many more epochs, the present one first. Only format 4 has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ancestry(Vec<[u8; 4]>);

impl Ancestry {
    /// Call whenever the lineage has advanced.
    pub fn extend(&mut self, lineage: &Lineage, members: usize) {
        self.0.insert(0, (lineage.tokens[0] as u32).to_le_bytes());
        self.0.truncate(ANCESTRY_EPOCHS / members.max(1));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether `other` is what this was so many epochs ago, but for one round that was cut short.
    /// `None` if that is not known.
    pub fn descends_from(&self, other: &Self, epochs: u64) -> Option<bool> {
        let ours = self.0.get(usize::try_from(epochs).ok()?..)?;
        let agrees = |round: usize| Some(ours.get(round)? == other.0.get(round)?);
        Some(agrees(0)? || agrees(1)?)
    }
}
