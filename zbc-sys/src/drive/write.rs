//! Writes, which unlike other commands cannot simply be sent again.

use std::sync::PoisonError;
use std::sync::atomic::Ordering;

use super::{Drive, WRITE};
use crate::retry::Retries;
use crate::wire::ata::{Phase, command};
use crate::wire::scsi::opcode;
use crate::{Data, Error, ErrorKind, Lba, Model, Zone, ZoneCondition, ZoneKind};

impl Drive {
    /// Writes whole logical blocks. They are durable after the next [`Self::flush`].
    ///
    /// A sequential write that failed on the way goes on from wherever a zone report puts the
    /// write pointer. If it is given up, its zone is reported before the next write, and a write
    /// that would miss the pointer is not sent. A [persistent](Self::persistent) handle also goes
    /// on with a write that is refused because its own first part is there already.
    pub fn write(&self, lba: Lba, data: &[u8]) -> Result<(), Error> {
        self.write_data(lba, Data::Out(data))
    }

    /// Sends the commands of [`Self::write`] and gives no data. For emulated drives only.
    pub fn write_elided(&self, lba: Lba, bytes: usize) -> Result<(), Error> {
        self.write_data(lba, Data::ElidedOut(bytes))
    }

    #[inline]
    fn write_data(&self, lba: Lba, data: Data<'_>) -> Result<(), Error> {
        if self.inner.in_doubt.load(Ordering::Acquire) {
            self.settle_doubts(lba)?;
        }
        self.split(lba, data, |lba, mut piece| {
            match self.send_write(lba, &mut piece, 0) {
                Ok(()) => Ok(()),
                Err(error) => self
                    .finish_write(lba, piece, error)
                    .inspect_err(|error| self.note_doubt(lba, error)),
            }
        })
    }

    /// Sends what follows the first `done` bytes of a piece, once.
    #[inline]
    fn send_write(&self, start: Lba, piece: &mut Data<'_>, done: usize) -> Result<(), Error> {
        let (lba, rest) = (start + self.blocks_in(done), piece.slice(done..piece.len()));
        let bytes = rest.len();
        let encode = self.encoder(opcode::WRITE_16, command::WRITE_DMA_EXT, Phase::DmaOut);
        let cdb = encode(lba, self.blocks_in(bytes) as u16);
        let sent = self.link.attempt_whole(WRITE, &cdb, rest);
        sent.map_err(|error| self.diagnose_write(lba, bytes, error))
    }

    /// Carries on with a piece whose first command has failed.
    #[cold]
    fn finish_write(&self, lba: Lba, mut piece: Data<'_>, mut error: Error) -> Result<(), Error> {
        let (mut retries, mut done) = (Retries::default(), 0);
        loop {
            // An attempt that was thought not to have run may have done so after all.
            let refused = matches!(
                error.kind(),
                ErrorKind::UnalignedWrite | ErrorKind::InvalidRequest
            );
            // So may one that the kernel cut short and sent again unasked. Only an array knows
            // that it does not write the same data twice.
            let may_be_reissued = self.link.persistent && matches!(piece, Data::Out(_));
            if refused
                && (retries.any() || may_be_reissued)
                && let Ok(landed) = self.landed(lba, &piece)
                && landed > done
            {
                self.link.note_reissue();
                done = landed;
            } else if self.link.await_retry(&mut retries, error)?.may_have_run() {
                done = self.landed(lba, &piece)?;
            }
            if done == piece.len() {
                return Ok(());
            }
            match self.send_write(lba, &mut piece, done) {
                Ok(()) => return Ok(()),
                Err(next) => error = next,
            }
        }
    }

    /// How many bytes of a piece must not be sent again, because the write pointer has passed
    /// them. They are read back, since the pointer alone does not tell whose they are.
    fn landed(&self, lba: Lba, piece: &Data<'_>) -> Result<usize, Error> {
        if self.info().model != Model::HostManaged {
            return Ok(0);
        }
        let zone = self.zone_at(lba)?;
        let end = lba + self.blocks_in(piece.len());
        let is_full = zone.condition == ZoneCondition::Full;
        let filled = (is_full && zone.end() == end).then_some(end);
        let Some(pointer) = required_pointer(&zone).or(filled) else {
            return Ok(0);
        };
        let misplaced = Error::NotAtPointer {
            lba,
            pointer,
            sense: None,
        };
        if !(lba..=end).contains(&pointer) {
            return Err(misplaced);
        }
        let done = (pointer.0 - lba.0) as usize * self.info().logical_block_size as usize;
        if let Data::Out(data) = piece {
            let mut found = vec![0; done];
            self.read(lba, &mut found)?;
            if found != data[..done] {
                return Err(misplaced);
            }
        }
        Ok(done)
    }

    /// Blames the write pointer only if a zone report bears that out.
    #[cold]
    fn diagnose_write(&self, lba: Lba, bytes: usize, error: Error) -> Error {
        let (command, sense) = match (error.kind(), error) {
            (ErrorKind::UnalignedWrite, Error::Sense { command, sense }) => (command, sense),
            (_, error) => return error,
        };
        let whole = bytes.is_multiple_of(self.info().physical_block_size as usize);
        let zone = self.zone_at(lba);
        match zone.map(|zone| (required_pointer(&zone), zone.kind)) {
            Ok((Some(pointer), _)) if pointer != lba => Error::NotAtPointer {
                lba,
                pointer,
                sense: Some(sense),
            },
            Ok((Some(_), _)) if whole => Error::Misreported { command, sense },
            Ok((_, ZoneKind::Conventional)) | Err(Error::NotZoned { .. }) => {
                Error::Misreported { command, sense }
            }
            _ => Error::Sense { command, sense },
        }
    }

    /// Remembers a write that was given up without knowing how far it got.
    #[cold]
    fn note_doubt(&self, lba: Lba, error: &Error) {
        let unknown = matches!(
            error.kind(),
            ErrorKind::Timeout | ErrorKind::Medium | ErrorKind::Io
        );
        if unknown && self.info().model == Model::HostManaged {
            let doubts = self.inner.doubts.lock();
            let mut doubts = doubts.unwrap_or_else(PoisonError::into_inner);
            doubts.push(lba);
            self.inner.in_doubt.store(true, Ordering::Release);
        }
    }

    #[cold]
    fn settle_doubts(&self, lba: Lba) -> Result<(), Error> {
        let doubts = self.inner.doubts.lock();
        let mut doubts = doubts.unwrap_or_else(PoisonError::into_inner);
        let mut verdict = Ok(());
        while let Some(&doubt) = doubts.last() {
            let zone = self.zone_at(doubt)?;
            doubts.pop();
            if let Some(pointer) = required_pointer(&zone)
                && zone.contains(lba)
                && pointer != lba
            {
                verdict = Err(Error::NotAtPointer {
                    lba,
                    pointer,
                    sense: None,
                });
            }
        }
        self.inner.in_doubt.store(false, Ordering::Release);
        verdict
    }
}

fn required_pointer(zone: &Zone) -> Option<Lba> {
    zone.write_pointer
        .filter(|_| zone.kind == ZoneKind::SequentialRequired)
}
