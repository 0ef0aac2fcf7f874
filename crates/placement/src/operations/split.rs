//! Where a group is split by hand.

use skerry_router::{BUCKETS, GroupId, Key, Route, Span};

use super::checks::{check_quorum, find};
use super::{CommandError, CommandStep, Postcondition};
use crate::Overview;

pub(super) fn plan(
    overview: Overview,
    id: GroupId,
    at: Option<&[u8]>,
) -> Result<CommandStep, CommandError> {
    let group = find(overview, id)?;
    if group.is_directory() {
        let text = "group 0 is the directory, which cannot be split; choose a data group";
        return Err(CommandError::Invalid(text.to_owned()));
    }
    check_quorum(overview, group)?;

    // The same command may have made the split already.
    let span = &group.route.span;
    let mut groups = overview.layout.data_groups();
    if let Some(next) = groups.find(|next| next.route.span.start == span.end)
        && at.is_some_and(|key| point(span, key) == span.end)
    {
        let postcondition = Postcondition::Split(id, next.id());
        return Ok(CommandStep::Edit(
            overview.directory.barrier(),
            postcondition,
        ));
    }

    if let Some(node) = group.too_full_to_split(overview.layout) {
        return Err(CommandError::Refused(format!(
            "a split copies the group's history, and node {node} has no room for that; add room, or \
             keep less with `skerry namespace set --history`"
        )));
    }
    let at = at.map(|key| boundary(&group.route, key)).transpose()?;
    Ok(CommandStep::Split(group.route.clone(), at))
}

/// Where to split a group whose data is halved at `found`; failing that, the middle bucket.
pub fn midpoint(route: &Route, found: Option<Key>) -> Result<Key, CommandError> {
    let span = &route.span;
    let middle = span.namespace().is_hashed().then(|| {
        let (first, end) = (span.start.bucket(), span.end.bucket());
        let middle = first.unwrap_or(0).midpoint(end.unwrap_or(BUCKETS));
        Key::bucket_start(span.namespace(), middle)
    });
    let mut choices = found.into_iter().chain(middle);
    choices.find(|at| span.split(at).is_some()).ok_or_else(|| {
        let (group, hashed) = (route.group, span.namespace().is_hashed());
        CommandError::Refused(if hashed {
            format!("group {group} has only one bucket; spread its keys over more tags")
        } else {
            format!("group {group} has too few keys to find a midpoint; name one with --at")
        })
    })
}

/// Where a split at a user's key falls. In a hashed namespace that is the start of its bucket.
fn point(span: &Span, key: &[u8]) -> Key {
    let key = Key::new(span.namespace(), key);
    if span.namespace().is_hashed() {
        key.split_point()
    } else {
        key
    }
}

fn boundary(route: &Route, key: &[u8]) -> Result<Key, CommandError> {
    let (group, at) = (route.group, point(&route.span, key));
    let problem = if !route.span.contains(&at) {
        format!("the key is outside group {group}; `skerry locate` names the group that owns it")
    } else if at.split_point() != at {
        let tagged = String::from_utf8_lossy(at.family());
        format!("the key is inside a tag, whose keys cannot be parted; split at {tagged:?} instead")
    } else if route.span.split(&at).is_none() {
        format!("the key is at the very start of group {group}; choose a later one")
    } else {
        return Ok(at);
    };
    Err(CommandError::Invalid(problem))
}
