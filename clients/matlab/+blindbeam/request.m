function [answer, text] = request(url, method, route, query, body)
%REQUEST Call a blindbeam service and decode its JSON answer.
%   ANSWER = blindbeam.request(URL, METHOD, ROUTE, QUERY) sends the fields of the struct QUERY as
%   query parameters; vectors and cell arrays become comma-separated lists.
%
%   ANSWER = blindbeam.request(URL, METHOD, ROUTE, QUERY, BODY) also sends BODY: a struct as JSON,
%   a numeric array as a .npy file.
%
%   [ANSWER, TEXT] = blindbeam.request(...) also gives the answer as it came.
%
%   A refusal raises the error blindbeam:refused with the service's explanation. The environment
%   variable BLINDBEAM_API_KEY, if set, is sent as the key. What the service doubts in a cell that
%   was put or changed is raised as the warning blindbeam:cell.
%
%   The call goes through curl, because Octave's webwrite cannot send these bodies.

stem = tempname();
files = struct('config', [stem '.curl'], 'body', [stem '.body'], 'answer', [stem '.json']);
cleanup = onCleanup(@() remove(struct2cell(files)));

% In a configuration file nothing meets the shell's quoting, and the key stays off the command line.
config = [option('url', [regexprep(url, '/+$', '') route query_string(query)]), ...
          option('request', method), option('output', files.answer), ...
          option('write-out', '%{http_code}'), option('max-time', '120')];
if ~isempty(getenv('BLINDBEAM_API_KEY'))
    config = [config, option('header', ['Authorization: Bearer ' getenv('BLINDBEAM_API_KEY')])];
end
if nargin == 5
    if isstruct(body)
        write_text(files.body, jsonencode(body));
        type = 'application/json';
    else
        write_npy(files.body, body);
        type = 'application/x-npy';
    end
    config = [config, option('header', ['Content-Type: ' type]), option('data-binary', ['@' files.body])];
end
write_text(files.config, config);

[failed, said] = system(['curl --silent --show-error --globoff --config "' files.config '" 2>&1']);
if failed
    error('blindbeam:unreachable', 'no answer from %s: %s', url, strtrim(said));
end
status = str2double(said(end - 2:end));
text = '';
if exist(files.answer, 'file')
    text = fileread(files.answer);
end
answer = struct();
if strncmp(text, '{', 1)
    answer = jsondecode(text);
end
if status >= 300
    if isfield(answer, 'detail')
        text = answer.detail;
    end
    error('blindbeam:refused', 'HTTP %d: %s', status, text);
end
if any(strcmpi(method, {'PUT', 'PATCH'})) && isfield(answer, 'warnings')
    for i = 1:numel(answer.warnings)
        warning('blindbeam:cell', '%s', answer.warnings{i});
    end
end
end

function line = option(name, value)
line = sprintf('%s = "%s"\n', name, strrep(strrep(value, '\', '\\'), '"', '\"'));
end

function text = query_string(query)
names = fieldnames(query);
pairs = cell(1, numel(names));
for i = 1:numel(names)
    value = as_text(query.(names{i}));
    pairs{i} = [names{i} '=' sprintf('%%%02X', double(value))];
end
text = ['?' strjoin(pairs, '&')];
end

function text = as_text(value)
if ischar(value)
    text = value;
elseif iscell(value)
    text = strjoin(cellfun(@as_text, value(:).', 'UniformOutput', false), ',');
elseif isnumeric(value) || islogical(value)
    text = sprintf('%.17g,', value);
    text = text(1:end - 1);
else
    text = as_text(cellstr(value));  % MATLAB's string arrays
end
end

function write_text(path, text)
file = fopen(path, 'w');
fwrite(file, text);
fclose(file);
end

function write_npy(path, values)
% NumPy's format 1.0, in MATLAB's own order of elements. A real array stays real: it may hold I/Q pairs.
if strncmp(class(values), 'uint', 4)
    error('blindbeam:refused', 'the samples are unsigned; send signed integers or floats');
end
numbers = double(values(:).');
type = 'f8';
if ~isreal(values)
    numbers = [real(numbers); imag(numbers)];
    type = 'c16';
end
shape = sprintf('%d,', size(values));
header = sprintf('{''descr'': ''<%s'', ''fortran_order'': True, ''shape'': (%s)}', type, shape);
header = [header, blanks(mod(-11 - numel(header), 64)), char(10)];
file = fopen(path, 'w', 'ieee-le');
fwrite(file, [147, double('NUMPY'), 1, 0], 'uint8');
fwrite(file, numel(header), 'uint16');
fwrite(file, header);
fwrite(file, numbers, 'double');
fclose(file);
end

function remove(paths)
for i = 1:numel(paths)
    if exist(paths{i}, 'file')
        delete(paths{i});
    end
end
end
