function body = slot_fields(body, beams)
%SLOT_FIELDS One cell's fields of a request for slots, as jsonencode takes them, with what BEAMS holds.

if ~isfield(body, 'beams_after')
    body.beams_after = -1;
    if ~isempty(beams)
        body.beams_after = beams.newest;
    end
end
if isfield(beams, 'epoch')
    body.epoch = beams.epoch;
end
for name = {'buffers', 'weights'}
    if isfield(body, name{1})
        body.(name{1}) = as_object(body.(name{1}));
    end
end
if isfield(body, 'acks')
    body.acks = arrayfun(@as_ack, body.acks(:).', 'UniformOutput', false);
end
end

function object = as_object(buffers)
% Something that jsonencode writes as an object, with the ids of users and flows as they are.
object = buffers;
if isempty(buffers)
    object = struct();
elseif iscell(buffers)
    ids = cellfun(@as_id, buffers(:, 1), 'UniformOutput', false);
    values = buffers(:, 2);
    nested = cellfun(@iscell, values);
    values(nested) = cellfun(@as_object, values(nested), 'UniformOutput', false);
    object = containers.Map(ids, values, 'UniformValues', false);
end
end

function ack = as_ack(given)
ack = struct('slot', given.slot, 'user_id', as_id(given.user_id));
if isfield(given, 'dtx') && any(given.dtx)
    ack.dtx = true;
    return
end
for name = {'private', 'common'}
    if isfield(given, name{1}) && ~isempty(given.(name{1}))
        ack.(name{1}) = logical(given.(name{1}));
    end
end
end

function id = as_id(value)
if isnumeric(value)
    id = sprintf('%d', value);
else
    id = char(value);
end
end
