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
if isfield(body, 'buffers')
    body.buffers = as_object(body.buffers);
end
if isfield(body, 'acks')
    body.acks = arrayfun(@as_ack, body.acks(:).', 'UniformOutput', false);
end
end

function object = as_object(buffers)
% Something that jsonencode writes as an object, with the user ids as they are.
object = buffers;
if isempty(buffers)
    object = struct();
elseif iscell(buffers)
    ids = cellfun(@as_id, buffers(:, 1), 'UniformOutput', false);
    object = containers.Map(ids, buffers(:, 2), 'UniformValues', false);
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
