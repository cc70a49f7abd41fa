function [answer, beams] = slot(url, number, beams, varargin)
%SLOT Report buffers and acks, and get one slot's grants with their weights.
%   [ANSWER, BEAMS] = blindbeam.slot(URL, NUMBER, BEAMS) plans a slot with full buffers. BEAMS keeps the
%   cell's beam sets from call to call, so that each is sent once. Start with [].
%
%   Name-value pairs add any field of POST /slot, such as 'cell_id', 'snr_db' or 'layers', and these two:
%     'buffers'  the bytes waiting: {'ue1', 15000; 'ue2', 300}, a containers.Map or a struct.
%     'acks'     a struct array with slot, user_id, private and, where a common block was sent, common.
%                Where dtx is true the user never got the grant, and private and common are not sent.
%
%   ANSWER.allocations is a struct array with first_rb (from 0), num_rbs, beams (the set's id) and
%     grants  a struct array with user_id, harq, transmission, mcs, layers and tb_bits, and for the
%             DCI dci_mcs, rv, ndi and dmrs_ports;
%     common  [], or mcs, layers, tb_bits, dmrs_ports and shares, each grant's bits of the common block;
%     W       antennas x (1 + grants) x 2, as in blindbeam.precoder: the common beam, then each grant's,
%             with a page for each layer. What is not sent in this slot is zeros.
%
%   ANSWER.dropped is a struct array of the transport blocks given up, with user_id, harq, tb_bits and
%   reason. ANSWER.replayed is true if the slot's number was a recent one, and nothing was applied. BEAMS
%   follows ANSWER.epoch, so it stays right when the service restarts.

if isempty(beams)
    beams = struct('newest', -1, 'sets', struct('id', {}, 'users', {}, 'W', {}));
end
body = cell2struct([{number, beams.newest}, varargin(2:2:end)], [{'slot', 'beams_after'}, varargin(1:2:end)], 2);
if isfield(beams, 'epoch')
    body.epoch = beams.epoch;
end
if isfield(body, 'buffers')
    body.buffers = as_object(body.buffers);
end
if isfield(body, 'acks')
    body.acks = arrayfun(@as_ack, body.acks(:).', 'UniformOutput', false);
end
[answer, text] = blindbeam.request(url, 'POST', '/slot', struct(), body);

if isfield(answer, 'epoch')
    if isfield(beams, 'epoch') && beams.epoch ~= answer.epoch
        beams.newest = -1;
        beams.sets(:) = [];
    end
    beams.epoch = answer.epoch;
end
for name = fieldnames(answer.beams).'
    sent = answer.beams.(name{1});
    id = str2double(name{1}(2:end));  % jsondecode turns the key 141 into x141
    beams.sets(end + 1) = struct('id', id, 'users', {sent.users}, 'W', blindbeam.weights(sent));
    beams.newest = max(beams.newest, id);
end
answer = rmfield(answer, 'beams');

% The shares are read from the text, because jsondecode renames user ids that are not valid field names.
shares = regexp(text, '"shares":\s*(\{[^}]*\})', 'tokens');
for i = 1:numel(answer.allocations)
    allocation = answer.allocations(i);
    held = beams.sets([beams.sets.id] == allocation.beams);
    users = {allocation.grants.user_id};
    [~, columns] = ismember(users, held.users);
    layers = [0, allocation.grants.layers];
    if ~isempty(allocation.common)
        layers(1) = allocation.common.layers;
        answer.allocations(i).common.shares = bits_of(users, shares{1}{1});
        shares(1) = [];
    end
    answer.allocations(i).W = held.W(:, [1, 1 + columns], :) .* cat(3, layers >= 1, layers >= 2);
end
beams.sets = beams.sets(ismember([beams.sets.id], answer.keep_beams));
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

function bits = bits_of(users, object)
bits = zeros(1, numel(users));
for pair = regexp(object, '"([^"]+)":\s*(\d+)', 'tokens')
    bits(strcmp(users, pair{1}{1})) = str2double(pair{1}{2});
end
end
