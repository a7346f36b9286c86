//! The ATA command decoder, reached through ATA PASS-THROUGH.

pub(crate) mod pages;
mod smart;

use ftwrite_ext::wire as ftwrite;
use zbc_sys::wire::ata::{self, PAGE, PassThrough, SplitLba, command};
use zbc_sys::wire::domains::feature;
use zbc_sys::wire::padded;
use zbc_sys::wire::scsi::{ALL, opcode};
use zbc_sys::{
    AtaRegisters, Data, HeadId, Protocol, Reply, Sense, SenseCode, SenseFormat, Status,
    TransportError,
};
use zerocopy::{IntoBytes, LittleEndian};

use crate::device::{Answer, Refusal, Session, deliver};
use crate::domains::Request;
use crate::medium::Head;
use crate::{Config, Translator};

/// Whether the translator hands this command to the drive.
#[inline]
pub(crate) fn passes_through(config: &Config, cdb: &[u8]) -> bool {
    config.passes_ata()
        && matches!(
            (cdb.first(), cdb.len()),
            (Some(&opcode::ATA_PASS_THROUGH_16), 16..) | (Some(&opcode::ATA_PASS_THROUGH_12), 12..)
        )
}

pub(crate) fn takes_data(cdb: &[u8]) -> bool {
    padded::<PassThrough>(cdb).flags & PassThrough::FROM_DEVICE == 0
}

/// Either size of the command, with the upper registers cleared unless EXTEND is set.
#[inline]
fn task_file(cdb: &[u8]) -> PassThrough {
    let mut task: PassThrough = padded(cdb);
    if task.opcode == opcode::ATA_PASS_THROUGH_12 {
        let [_, _, _, feature, count, low, middle, high, device, command] = padded(cdb);
        let lba = SplitLba::new(u32::from_le_bytes([low, middle, high, 0]).into());
        let (feature, count) = (u16::from(feature).into(), u16::from(count).into());
        task = PassThrough {
            feature,
            count,
            lba,
            device,
            command,
            ..task
        };
    } else if task.protocol & PassThrough::EXTEND == 0 {
        task.feature &= 0xFF;
        task.count &= 0xFF;
        task.lba = SplitLba::new(task.lba.get() & 0xFF_FFFF);
    }
    task
}

#[inline]
pub(crate) fn execute(
    drive: &mut Session<'_>,
    cdb: &[u8],
    data: Data<'_>,
) -> Result<Reply, TransportError> {
    let task = task_file(cdb);
    let mut registers = AtaRegisters {
        status: ata::STATUS_READY,
        ..AtaRegisters::default()
    };
    let (moved, code) = match dispatch(drive, &task, data, &mut registers) {
        Ok(moved) if task.flags & PassThrough::CHECK_CONDITION == 0 => {
            return Ok(Reply::good(moved));
        }
        Ok(moved) => (moved, SenseCode::ATA_REGISTERS),
        Err(Refusal::Transport(error)) => return Err(error),
        Err(Refusal::Sense(code, information)) => {
            drive.state.ata_sense = code;
            drive.state.vitals.count_refusal(code);
            registers.status |= ata::STATUS_ERROR | ata::STATUS_SENSE;
            registers.lba = information.unwrap_or(0);
            registers.error = match code {
                SenseCode::UNREADABLE => ata::ERROR_UNCORRECTABLE,
                SenseCode::OUT_OF_RANGE => ata::ERROR_NOT_FOUND,
                _ => ata::ERROR_ABORTED,
            };
            (
                0,
                if drive.config.translator == Translator::Full {
                    code
                } else {
                    SenseCode::ABORTED
                },
            )
        }
    };
    let format = drive.config.sense_format.unwrap_or(SenseFormat::Descriptor);
    Ok(Reply::new(
        Status::CHECK_CONDITION,
        moved,
        Sense::encode_ata(format, code, registers).raw().to_vec(),
    ))
}

#[inline]
fn dispatch(
    drive: &mut Session<'_>,
    task: &PassThrough,
    data: Data<'_>,
    registers: &mut AtaRegisters,
) -> Answer {
    /// The device register's FUA bit in a queued command.
    const QUEUED_FUA: u8 = 0x80;
    /// Beside an action: the count of zones is in a register that ATA PASS-THROUGH(16) lacks.
    const COUNT_IN_AUXILIARY: u8 = 0x20;
    let sectors = |count: u16| {
        if count == 0 {
            1 << 16
        } else {
            u64::from(count)
        }
    };
    let (lba, count, feature) = (task.lba.get(), task.count.get(), task.feature.get());
    let [options, action] = feature.to_be_bytes();
    let zoned = drive.geometry.model.is_zoned();
    match task.command {
        command::READ_DMA_EXT | command::READ_SECTORS_EXT => drive.read(lba, sectors(count), data),
        command::READ_FPDMA_QUEUED => drive.read(lba, sectors(feature), data),
        command::READ_VERIFY_EXT => drive.verify(lba, sectors(count)),
        command::WRITE_DMA_EXT | command::WRITE_SECTORS_EXT => {
            drive.write(lba, sectors(count), &data, Head::Forward, false)
        }
        command::WRITE_DMA_FUA_EXT => drive.write(lba, sectors(count), &data, Head::Forward, true),
        command::WRITE_FPDMA_QUEUED => drive.write(
            lba,
            sectors(feature),
            &data,
            Head::Forward,
            task.device & QUEUED_FUA != 0,
        ),
        ftwrite::ATA_COMMAND if drive.geometry.track > 0 => {
            drive.write(lba, sectors(count), &data, Head::ShiftedBack, false)
        }
        command::FLUSH_CACHE | command::FLUSH_CACHE_EXT => drive.flush(),
        command::ZAC_OUT if zoned => {
            let op = ata::zone_op(action).ok_or(SenseCode::INVALID_FIELD)?;
            drive.zone_op(op, lba, count, options & ALL != 0)
        }
        command::ZAC_IN if zoned => {
            let length = usize::from(count) * PAGE;
            if action & COUNT_IN_AUXILIARY != 0 || length == 0 || length > data.len() {
                return Err(SenseCode::INVALID_FIELD.into());
            }
            let mut reply = match action {
                0 => drive.report::<LittleEndian>(lba, options, length)?,
                _ => drive.domain_command::<LittleEndian>(&Request {
                    protocol: Protocol::Ata,
                    action,
                    lba,
                    option: options,
                    zones: None,
                    allowed: length,
                })?,
            };
            reply.resize(length, 0);
            Ok(deliver(&reply, length, data))
        }
        command::IDENTIFY_DEVICE => Ok(deliver(pages::identify(drive).as_bytes(), PAGE, data)),
        command::READ_LOG_EXT | command::READ_LOG_DMA_EXT => {
            let reply = pages::read_log(drive, lba, count).ok_or(SenseCode::INVALID_FIELD)?;
            if lba as u8 == ata::log::STATISTICS {
                drive.wake();
            }
            Ok(deliver(&reply, reply.len(), data))
        }
        command::SMART => smart::execute(drive, task, data, registers),
        command::ELEMENT_STATUS => {
            let mut reply = drive.element_status::<LittleEndian>(lba, options)?;
            reply.resize(data.len().min(usize::from(count) * PAGE), 0);
            Ok(deliver(&reply, reply.len(), data))
        }
        command::REMOVE_ELEMENT => {
            drive.remove_head(HeadId(u32::from(feature) << u16::BITS | u32::from(count)))
        }
        command::STANDBY_IMMEDIATE => drive.standby(),
        command::SET_FEATURES => set_features(drive, feature, count, lba),
        other => answer_in_registers(drive, other, registers).map(|()| 0),
    }
}

fn set_features(drive: &mut Session<'_>, code: u16, count: u16, lba: u64) -> Answer {
    const ENABLE_WRITE_CACHE: u16 = 0x02;
    const DISABLE_WRITE_CACHE: u16 = 0x82;
    match code & 0xFF {
        ENABLE_WRITE_CACHE => drive.set_write_cache(true)?,
        DISABLE_WRITE_CACHE => drive.set_write_cache(false)?,
        // It is always on, as ZAC demands.
        ata::FEATURE_SENSE_REPORTING => {}
        feature::ZONE_COUNT => {
            drive.change_domain_controls(|it| it.zone_count = lba.try_into().unwrap_or(0))?;
        }
        feature::MAX_ACTIVATION => {
            let limit = lba.try_into().map_err(|_| SenseCode::INVALID_FIELD)?;
            drive.change_domain_controls(|it| it.max_activation = limit)?;
        }
        feature::UNRESTRICTED_READS => {
            drive.change_domain_controls(|it| it.unrestricted_reads = count & 1 != 0)?;
        }
        _ => return Err(SenseCode::INVALID_FIELD.into()),
    }
    Ok(0)
}

fn answer_in_registers(
    drive: &mut Session<'_>,
    code: u8,
    registers: &mut AtaRegisters,
) -> Result<(), Refusal> {
    const POWER_ACTIVE: u16 = 0xFF;
    match code {
        command::EXECUTE_DEVICE_DIAGNOSTIC => *registers = pages::signature(drive),
        command::REQUEST_SENSE_DATA_EXT => {
            let SenseCode { key, asc, ascq } =
                std::mem::replace(&mut drive.state.ata_sense, SenseCode::NONE);
            registers.lba = u32::from_le_bytes([ascq, asc, key, 0]).into();
        }
        command::CHECK_POWER_MODE => {
            registers.count = if drive.state.timeline.is_asleep() {
                0
            } else {
                POWER_ACTIVE
            }
        }
        command::IDLE_IMMEDIATE => drive.wake(),
        _ => return Err(SenseCode::INVALID_OPCODE.into()),
    }
    Ok(())
}
