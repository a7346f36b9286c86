//! REPORT SUPPORTED OPERATION CODES.

use ftwrite_ext::wire as ftwrite;
use zbc_sys::wire::domains::action;
use zbc_sys::wire::health::{ELEMENT_STATUS, REMOVE_ELEMENT};
use zbc_sys::wire::scsi::{self, ACTION_MASK, Cdb12, REPORT_OPCODES, opcode};
use zbc_sys::{Model, ZoneOp};

use super::{cdb_length, has_ftwrite, invalid};
use crate::device::{Refusal, Session};

/// Each command that the drive answers, with its service action if it has one.
fn commands(drive: &Session<'_>) -> Vec<(u8, Option<u8>)> {
    let mut plain = vec![
        opcode::TEST_UNIT_READY,
        opcode::REQUEST_SENSE,
        opcode::READ_6,
        opcode::WRITE_6,
        opcode::INQUIRY,
        opcode::MODE_SELECT_6,
        opcode::MODE_SENSE_6,
        opcode::START_STOP_UNIT,
        opcode::SEND_DIAGNOSTIC,
        opcode::READ_CAPACITY_10,
        opcode::READ_10,
        opcode::WRITE_10,
        opcode::VERIFY_10,
        opcode::SYNCHRONIZE_CACHE_10,
        opcode::LOG_SENSE,
        opcode::MODE_SELECT_10,
        opcode::MODE_SENSE_10,
        opcode::READ_16,
        opcode::WRITE_16,
        opcode::VERIFY_16,
        opcode::SYNCHRONIZE_CACHE_16,
        opcode::WRITE_SAME_16,
        opcode::REPORT_LUNS,
        opcode::READ_12,
        opcode::WRITE_12,
        opcode::READ_DEFECT_DATA_12,
    ];
    if drive.config.passes_ata() {
        plain.extend([opcode::ATA_PASS_THROUGH_12, opcode::ATA_PASS_THROUGH_16]);
    }
    plain.extend(has_ftwrite(drive).then_some(ftwrite::SCSI_OPCODE));
    let mut actions = vec![
        (opcode::SERVICE_ACTION_IN_16, scsi::READ_CAPACITY_16),
        (opcode::MAINTENANCE_IN, REPORT_OPCODES),
    ];
    if drive.geometry.has_heads() {
        actions
            .extend([ELEMENT_STATUS, REMOVE_ELEMENT].map(|it| (opcode::SERVICE_ACTION_IN_16, it)));
    }
    if drive.config.scsi_shows_zones() {
        actions.push((opcode::ZBC_IN, scsi::REPORT_ZONES));
        actions.extend(
            [ZoneOp::Close, ZoneOp::Finish, ZoneOp::Open, ZoneOp::Reset]
                .map(|op| (opcode::ZBC_OUT, op.code())),
        );
        if drive.geometry.model == Model::HostAware {
            actions.push((opcode::ZBC_OUT, ZoneOp::Sequentialize.code()));
        }
        if drive.geometry.domains.is_some() {
            let more = action::REPORT_REALMS..=action::QUERY;
            actions.extend(more.map(|action| (opcode::ZBC_IN, action)));
        }
    }
    let actions = actions
        .into_iter()
        .map(|(code, action)| (code, Some(action)));
    plain
        .into_iter()
        .map(|code| (code, None))
        .chain(actions)
        .collect()
}

pub(super) fn answer(drive: &Session<'_>, cdb: Cdb12) -> Result<Vec<u8>, Refusal> {
    const NOT_SUPPORTED: u8 = 1;
    const SUPPORTED: u8 = 3;
    let [options, code, high, low] = cdb.lba.to_bytes();
    let commands = commands(drive);
    let has_actions = commands
        .iter()
        .find(|command| command.0 == code)
        .map(|command| command.1.is_some());
    // The options ask for all commands, or for one: without an action, with one, or either way.
    match (cdb.flags & ACTION_MASK, options, has_actions) {
        (REPORT_OPCODES, 0, _) => {
            let describe = |&(code, action): &(u8, Option<u8>)| {
                [
                    code,
                    0,
                    0,
                    action.unwrap_or(0),
                    0,
                    action.is_some().into(),
                    0,
                    cdb_length(code) as u8,
                ]
            };
            let list: Vec<u8> = commands.iter().flat_map(describe).collect();
            return Ok([&(list.len() as u32).to_be_bytes()[..], &list].concat());
        }
        (REPORT_OPCODES, 1, None | Some(false))
        | (REPORT_OPCODES, 2, None | Some(true))
        | (REPORT_OPCODES, 3, _) => {}
        _ => return invalid(),
    }
    let action = (has_actions == Some(true)).then_some(low);
    if !commands.contains(&(code, action)) || (action.is_some() && high != 0) {
        return Ok(vec![0, NOT_SUPPORTED, 0, 0]);
    }
    // The usage map claims every field but the control byte.
    let mut usage = vec![0xFF; cdb_length(code)];
    usage[..2].copy_from_slice(&[code, action.unwrap_or(0xFF)]);
    usage[cdb_length(code) - 1] = 0;
    Ok([vec![0, SUPPORTED, 0, usage.len() as u8], usage].concat())
}
