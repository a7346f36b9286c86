//! Wrong commands, which [`Drive`] would not let through. Its `transfer` checks an address that
//! exists, and the command then carries another.

use ftwrite_ext::wire as ftwrite;
use zbc_sys::wire::ata::{PAGE, PassThrough, Phase, command};
use zbc_sys::wire::scsi::{self, Cdb16, opcode};
use zbc_sys::{Cdb, Data, Drive, Error, Lba, Protocol};

fn ata(drive: &Drive, command: u8, phase: Phase, lba: Lba, blocks: u16) -> Cdb {
    let size = drive.info().logical_block_size;
    Cdb::new(&PassThrough::sectors(command, phase, lba.0, blocks, size))
}

fn receive(drive: &Drive, name: &'static str, cdb: Cdb) -> Result<(), Error> {
    let mut block = vec![0; drive.info().logical_block_size as usize];
    drive.transfer(name, Lba(0), Data::In(&mut block), |_, _| cdb)
}

/// Reads one block, wherever it may be.
pub(super) fn read(drive: &Drive, lba: Lba) -> Result<(), Error> {
    let cdb = match drive.info().protocol {
        Protocol::Scsi => Cdb::new(&Cdb16::new(opcode::READ_16, 0, lba.0, 1, 0)),
        Protocol::Ata => ata(drive, command::READ_DMA_EXT, Phase::DmaIn, lba, 1),
    };
    receive(drive, "READ", cdb)
}

/// Asks for a zone report with any start and options.
pub(super) fn report(drive: &Drive, lba: Lba, options: u8) -> Result<(), Error> {
    let bytes = drive.info().logical_block_size;
    let cdb = match drive.info().protocol {
        Protocol::Scsi => Cdb::new(&Cdb16::new(
            opcode::ZBC_IN,
            scsi::REPORT_ZONES,
            lba.0,
            bytes,
            options,
        )),
        Protocol::Ata => {
            let (feature, pages) = (u16::from(options) << 8, (bytes as usize / PAGE) as u16);
            Cdb::new(&PassThrough::new(
                command::ZAC_IN,
                Phase::DmaIn,
                feature,
                pages,
                lba.0,
            ))
        }
    };
    match receive(drive, "REPORT ZONES", cdb) {
        // A report may be shorter than its buffer.
        Err(error) if error.kind() == zbc_sys::ErrorKind::BadReply => Ok(()),
        outcome => outcome,
    }
}

/// Sends `FTWrite` for any blocks, up to the transfer limit. The drive must advertise it.
pub(super) fn ftwrite(drive: &Drive, lba: Lba, data: &[u8]) -> Result<(), Error> {
    let encode = |_, blocks| match drive.info().protocol {
        Protocol::Scsi => Cdb::new(&ftwrite::ScsiCdb::new(lba.0, blocks)),
        Protocol::Ata => ata(drive, ftwrite::ATA_COMMAND, Phase::DmaOut, lba, blocks),
    };
    drive.transfer("FTWrite", Lba(0), Data::Out(data), encode)
}
