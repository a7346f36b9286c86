//! What all engines that keep a ledger do alike.

use super::Ledger;
use crate::base::error::IoResult;

/// An engine that keeps its state in a [`Ledger`].
pub(crate) trait LedgerOwner {
    fn ledger(&self) -> &Ledger;

    fn ledger_mut(&mut self) -> &mut Ledger;

    /// Makes durable all that has been written and recorded.
    fn commit(&mut self) -> IoResult;

    /// Bytes of records that the next commit will add to those in the ledger.
    fn unrecorded_bytes(&self) -> u64 {
        0
    }

    /// Whether reads have met bad blocks of data.
    fn has_damaged_data(&self) -> bool;

    fn mend_damaged_data(&mut self) -> IoResult;

    fn commit_if_due(&mut self) -> IoResult {
        if self.ledger().is_full(self.unrecorded_bytes()) {
            self.commit()?;
        }
        Ok(())
    }

    /// Whether reads have met damage in the data or in the ledger.
    fn has_damage(&self) -> bool {
        self.has_damaged_data() || self.ledger().needs_repair()
    }

    /// Mends that damage, and tells whether there was any.
    fn mend_damage(&mut self) -> IoResult<bool> {
        let any = self.has_damage();
        if any {
            self.mend_damaged_data()?;
            self.ledger_mut().repair()?;
        }
        Ok(any)
    }
}
