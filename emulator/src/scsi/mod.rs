//! The SCSI command decoder. For an ATA drive it stands for the translator.

mod inquiry;
mod logs;
mod mode;
mod supported;

use ftwrite_ext::wire as ftwrite;
use zbc_sys::wire::domains::action;
use zbc_sys::wire::health::{ELEMENT_STATUS, REMOVE_ELEMENT};
use zbc_sys::wire::padded;
use zbc_sys::wire::scsi::{
    self, ACTION_MASK, Capacity10, Capacity16, Cdb6, Cdb10, Cdb12, Cdb16, opcode,
};
use zbc_sys::{
    Data, HeadId, Protocol, Reply, Sense, SenseCode, SenseFormat, Status, TransportError, ZoneOp,
};
use zerocopy::{BigEndian, FromBytes, FromZeros, IntoBytes};

pub(crate) use self::inquiry::device_type;
use crate::device::{Answer, Refusal, Session, deliver};
use crate::domains::Request;
use crate::medium::Head;

/// RDPROTECT and WRPROTECT: the drive has no protection information.
const PROTECT: u8 = 0xE0;
/// BYTCHK in VERIFY.
const COMPARE: u8 = 0x06;
/// DESC in REQUEST SENSE.
const DESCRIPTOR: u8 = 0x01;

fn invalid<T>() -> Result<T, Refusal> {
    Err(SenseCode::INVALID_FIELD.into())
}

#[inline]
pub(crate) fn parse<T: FromBytes>(cdb: &[u8]) -> Result<T, Refusal> {
    T::read_from_prefix(cdb).map_or_else(|_| invalid(), |(parsed, _)| Ok(parsed))
}

/// The length of a command block, which the top three bits of its opcode give.
#[inline]
pub(crate) fn cdb_length(opcode: u8) -> usize {
    [6, 10, 10, 12, 16, 12, 10, 10][usize::from(opcode >> 5)]
}

fn format(descriptor: bool) -> SenseFormat {
    if descriptor {
        SenseFormat::Descriptor
    } else {
        SenseFormat::Fixed
    }
}

#[inline]
pub(crate) fn execute(
    drive: &mut Session<'_>,
    cdb: &[u8],
    data: Data<'_>,
) -> Result<Reply, TransportError> {
    match dispatch(drive, cdb, data) {
        Ok(moved) if drive.state.faults.any() && drive.takes_prediction() => {
            let sense = failure(drive, SenseCode::FAILURE_PREDICTED, None).sense;
            Ok(Reply::new(Status::CHECK_CONDITION, moved, sense))
        }
        Ok(moved) => Ok(Reply::good(moved)),
        Err(Refusal::Transport(error)) => Err(error),
        Err(Refusal::Sense(code, information)) => {
            drive.state.vitals.count_refusal(code);
            Ok(failure(drive, code, information))
        }
    }
}

/// CHECK CONDITION, in the drive's current format.
pub(crate) fn failure(drive: &Session<'_>, code: SenseCode, information: Option<u64>) -> Reply {
    let sense = Sense::encode(format(drive.state.descriptor_sense), code, information);
    Reply::check_condition(sense.raw().to_vec())
}

/// The news that fails a command in place of running it. Three commands run regardless.
#[cold]
pub(crate) fn interrupt(drive: &mut Session<'_>, cdb: &[u8]) -> Option<Reply> {
    if let None | Some(&(opcode::INQUIRY | opcode::REPORT_LUNS | opcode::REQUEST_SENSE)) =
        cdb.first()
    {
        return None;
    }
    let format = format(drive.state.descriptor_sense);
    take_news(drive, format).map(Reply::check_condition)
}

/// The sense data of a unit attention or a deferred error that the host has yet to hear of.
fn take_news(drive: &mut Session<'_>, format: SenseFormat) -> Option<Vec<u8>> {
    /// Turns response code 70h into 71h, and 72h into 73h.
    const DEFERRED: u8 = 0x01;
    if let Some(code) = drive.state.attention.take() {
        return Some(Sense::encode(format, code, None).raw().to_vec());
    }
    let lba = drive.state.deferred.take()?;
    let sense = Sense::encode(format, SenseCode::WRITE_ERROR, Some(lba));
    let mut raw = sense.raw().to_vec();
    raw[0] |= DEFERRED;
    Some(raw)
}

#[inline]
fn dispatch(drive: &mut Session<'_>, cdb: &[u8], data: Data<'_>) -> Answer {
    let &code = cdb.first().ok_or(SenseCode::INVALID_OPCODE)?;
    match code {
        opcode::READ_6 | opcode::READ_10 | opcode::READ_12 | opcode::READ_16 => {
            let (lba, blocks, _) = addressed(cdb)?;
            drive.read(lba, blocks, data)
        }
        opcode::WRITE_6 | opcode::WRITE_10 | opcode::WRITE_12 | opcode::WRITE_16 => {
            let (lba, blocks, flags) = addressed(cdb)?;
            drive.write(lba, blocks, &data, Head::Forward, flags & scsi::FUA != 0)
        }
        ftwrite::SCSI_OPCODE if has_ftwrite(drive) => {
            let cdb: ftwrite::ScsiCdb = parse(cdb)?;
            drive.write(
                cdb.lba(),
                cdb.blocks.get().into(),
                &data,
                Head::ShiftedBack,
                false,
            )
        }
        opcode::SYNCHRONIZE_CACHE_10 | opcode::SYNCHRONIZE_CACHE_16 => {
            let (lba, blocks, _) = addressed(cdb)?;
            drive.check_range(lba, blocks)?;
            drive.flush()
        }
        opcode::ZBC_OUT if drive.config.scsi_shows_zones() => {
            let cdb: Cdb16 = parse(cdb)?;
            let op = ZoneOp::from_code(cdb.flags & ACTION_MASK).ok_or(SenseCode::INVALID_FIELD)?;
            drive.zone_op(
                op,
                cdb.lba.get(),
                cdb.length.get() as u16,
                cdb.options & scsi::ALL != 0,
            )
        }
        _ => dispatch_rare(drive, code, cdb, data),
    }
}

/// A translator forwards no vendor opcode.
fn has_ftwrite(drive: &Session<'_>) -> bool {
    drive.geometry.track > 0 && drive.config.protocol == Protocol::Scsi
}

/// The address, length and flags of a command of any size.
#[inline]
fn addressed(cdb: &[u8]) -> Result<(u64, u64, u8), Refusal> {
    let (lba, blocks, flags) = match cdb_length(cdb[0]) {
        6 => {
            let Cdb6 {
                flags,
                page,
                tail: [low, blocks],
                ..
            } = parse(cdb)?;
            let lba = u32::from_be_bytes([0, flags & !PROTECT, page, low]);
            (lba.into(), if blocks == 0 { 256 } else { blocks.into() }, 0)
        }
        10 => parse(cdb)
            .map(|cdb: Cdb10| (cdb.lba.get().into(), cdb.length.get().into(), cdb.flags))?,
        12 => parse(cdb)
            .map(|cdb: Cdb12| (cdb.lba.get().into(), cdb.length.get().into(), cdb.flags))?,
        _ => parse(cdb).map(|cdb: Cdb16| (cdb.lba.get(), cdb.length.get().into(), cdb.flags))?,
    };
    if flags & PROTECT == 0 {
        Ok((lba, blocks, flags))
    } else {
        invalid()
    }
}

fn dispatch_rare(drive: &mut Session<'_>, code: u8, cdb: &[u8], data: Data<'_>) -> Answer {
    let (reply, allowed) = match code {
        opcode::TEST_UNIT_READY => return drive.check_started().map(|()| 0),
        // The default self-test, which finds nothing.
        opcode::SEND_DIAGNOSTIC if parse::<Cdb6>(cdb)?.tail == [0, 0] => return Ok(0),
        opcode::SEND_DIAGNOSTIC => return invalid(),
        opcode::START_STOP_UNIT => return start_stop(drive, parse(cdb)?),
        opcode::VERIFY_10 | opcode::VERIFY_16 => {
            let (lba, blocks, flags) = addressed(cdb)?;
            return if flags & COMPARE == 0 {
                drive.verify(lba, blocks)
            } else {
                invalid()
            };
        }
        opcode::WRITE_SAME_16 => return write_same(drive, parse(cdb)?, &data),
        opcode::MODE_SELECT_6 | opcode::MODE_SELECT_10 => return mode::select(drive, cdb, &data),
        opcode::MODE_SENSE_6 | opcode::MODE_SENSE_10 => mode::sense(drive, cdb)?,
        opcode::INQUIRY => {
            let cdb: Cdb6 = parse(cdb)?;
            (
                inquiry::answer(drive, cdb)?,
                u16::from_be_bytes(cdb.tail).into(),
            )
        }
        opcode::REQUEST_SENSE => {
            let Cdb6 {
                flags,
                tail: [_, allowed],
                ..
            } = parse(cdb)?;
            let format = format(flags & DESCRIPTOR != 0);
            let sense = take_news(drive, format).unwrap_or_else(|| {
                Sense::encode(format, power_sense(drive), None)
                    .raw()
                    .to_vec()
            });
            (sense, allowed.into())
        }
        opcode::READ_CAPACITY_10 => {
            let last = u32::try_from(drive.geometry.stated_capacity() - 1).unwrap_or(u32::MAX);
            let reply = Capacity10 {
                last_lba: last.into(),
                block_size: drive.config.sector.logical().into(),
            };
            (reply.as_bytes().to_vec(), size_of::<Capacity10>())
        }
        opcode::SERVICE_ACTION_IN_16 => service_action(drive, parse(cdb)?)?,
        opcode::ZBC_IN if drive.config.scsi_shows_zones() => zbc_in(drive, parse(cdb)?)?,
        // A list of eight bytes, holding LUN 0.
        opcode::REPORT_LUNS => (
            [&8u32.to_be_bytes()[..], &[0; 12]].concat(),
            parse::<Cdb12>(cdb)?.length.get() as usize,
        ),
        opcode::MAINTENANCE_IN => {
            let cdb: Cdb12 = parse(cdb)?;
            (supported::answer(drive, cdb)?, cdb.length.get() as usize)
        }
        opcode::LOG_SENSE => {
            let cdb: Cdb10 = parse(cdb)?;
            (logs::sense(drive, cdb)?, cdb.length.get().into())
        }
        opcode::READ_DEFECT_DATA_12 => {
            let cdb: Cdb12 = parse(cdb)?;
            (logs::defects(drive, cdb)?, cdb.length.get() as usize)
        }
        _ => return Err(SenseCode::INVALID_OPCODE.into()),
    };
    Ok(deliver(&reply, allowed, data))
}

/// A reply about zones, domains or realms, and the length that the host allows it.
fn zbc_in(drive: &mut Session<'_>, cdb: Cdb16) -> Result<(Vec<u8>, usize), Refusal> {
    let (lba, length) = (cdb.lba.get(), cdb.length.get());
    // An activation shares the length's field with its count of zones.
    let (zones, allowed) = match cdb.flags & ACTION_MASK {
        scsi::REPORT_ZONES => {
            let allowed = length as usize;
            return Ok((
                drive.report::<BigEndian>(lba, cdb.options, allowed)?,
                allowed,
            ));
        }
        action::ACTIVATE | action::QUERY => (Some(length >> u16::BITS), length as u16 as usize),
        _ => (None, (length as usize).min(drive.config.max_transfer)),
    };
    let reply = drive.domain_command::<BigEndian>(&Request {
        protocol: Protocol::Scsi,
        action: cdb.flags,
        lba,
        option: cdb.options,
        zones,
        allowed,
    })?;
    Ok((reply, allowed))
}

/// The reply, and the length that the host allows it.
fn service_action(drive: &mut Session<'_>, cdb: Cdb16) -> Result<(Vec<u8>, usize), Refusal> {
    let reply = match cdb.flags & ACTION_MASK {
        scsi::READ_CAPACITY_16 => capacity(drive).as_bytes().to_vec(),
        ELEMENT_STATUS => {
            let first = cdb.lba.get() & u64::from(u32::MAX);
            drive.element_status::<BigEndian>(first, cdb.options)?
        }
        REMOVE_ELEMENT => (drive.remove_head(HeadId(cdb.length.get()))).map(|_| Vec::new())?,
        _ => return invalid(),
    };
    Ok((reply, cdb.length.get() as usize))
}

fn power_sense(drive: &Session<'_>) -> SenseCode {
    const STANDBY_BY_COMMAND: SenseCode = SenseCode::new(0x0, 0x5E, 0x04);
    if drive.state.stopped {
        SenseCode::START_REQUIRED
    } else if drive.state.timeline.is_asleep() {
        STANDBY_BY_COMMAND
    } else {
        SenseCode::NONE
    }
}

fn capacity(drive: &Session<'_>) -> Capacity16 {
    Capacity16 {
        last_lba: (drive.geometry.stated_capacity() - 1).into(),
        block_size: drive.config.sector.logical().into(),
        basis: if drive.config.scsi_shows_zones() && drive.geometry.domains.is_none() {
            scsi::RC_BASIS_WHOLE
        } else {
            0
        },
        exponent: drive.geometry.physical.ilog2() as u8,
        ..Capacity16::new_zeroed()
    }
}

fn start_stop(drive: &mut Session<'_>, cdb: Cdb6) -> Answer {
    const POWER_MASK: u8 = 0xF0;
    const POWER_ACTIVE: u8 = 0x10;
    const POWER_IDLE: u8 = 0x20;
    let [_, flags] = cdb.tail;
    let is_scsi = drive.config.protocol == Protocol::Scsi;
    // Like Linux's translator, that of an ATA drive knows no power conditions.
    let (spin, stopped) = match flags & POWER_MASK {
        0 => (
            flags & scsi::START != 0,
            flags & scsi::START == 0 && is_scsi,
        ),
        POWER_ACTIVE | POWER_IDLE if is_scsi => (true, false),
        scsi::POWER_STANDBY if is_scsi => (false, false),
        // The drive has no timers of its own.
        scsi::POWER_DRIVE_DECIDES if is_scsi => return Ok(0),
        _ => return invalid(),
    };
    drive.state.stopped = stopped;
    if !spin {
        return drive.standby();
    }
    drive.wake();
    Ok(0)
}

fn write_same(drive: &mut Session<'_>, cdb: Cdb16, data: &Data<'_>) -> Answer {
    let (size, blocks) = (1 << drive.geometry.shift, cdb.length.get() as usize);
    match data {
        Data::Out(block)
            if block.len() >= size
                && cdb.flags == 0
                && (1..=drive.config.max_transfer / size).contains(&blocks) =>
        {
            let repeated = block[..size].repeat(blocks);
            drive
                .write(
                    cdb.lba.get(),
                    blocks as u64,
                    &Data::Out(&repeated),
                    Head::Forward,
                    false,
                )
                .map(|_| size)
        }
        _ => invalid(),
    }
}

/// Whether a command's data goes to the drive. The kernel's target does not say.
pub(crate) fn takes_data(cdb: &[u8]) -> bool {
    match padded::<u8>(cdb) {
        opcode::ATA_PASS_THROUGH_12 | opcode::ATA_PASS_THROUGH_16 => crate::ata::takes_data(cdb),
        opcode::WRITE_6
        | opcode::WRITE_10
        | opcode::WRITE_12
        | opcode::WRITE_16
        | opcode::WRITE_SAME_16
        | opcode::MODE_SELECT_6
        | opcode::MODE_SELECT_10
        | ftwrite::SCSI_OPCODE => true,
        _ => false,
    }
}
